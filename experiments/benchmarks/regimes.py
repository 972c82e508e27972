"""Hamilton's fit, and batches of hidden Markov models."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother
from statsmodels.tsa.api import MarkovAutoregression

import jaxfilter as jf
from experiments.benchmarks.hamilton import hamiltons_gnp
from experiments.benchmarks.race import BOTH, OURS, Job, Race

SERIES, ROWS, FEW = 1000, 500, 16


def hamilton() -> dict[str, Job]:
    y = hamiltons_gnp()
    peer = MarkovAutoregression(y, 2, 4, switching_ar=False)

    def theirs() -> float:
        with warnings.catch_warnings(action="ignore"):
            return peer.fit().llf

    return {
        OURS: lambda: jf.fit(jf.MarkovSwitching(2, ar=4), y).log_likelihood,
        "statsmodels": theirs,
    }


def batch(regimes: int, is_smoother: bool) -> dict[str, Job]:
    """Each series has its own means, and with few regimes its own matrix too."""
    rng = np.random.default_rng(0)
    A = (4 * np.eye(regimes) + rng.dirichlet(np.ones(regimes), (SERIES, regimes))) / 5
    means = np.arange(regimes) + 0.2 * rng.normal(size=(SERIES, regimes))
    first = np.full(regimes, 1 / regimes)
    y = rng.integers(regimes, size=(SERIES, ROWS // 10)).repeat(10, 1) + rng.normal(
        size=(SERIES, ROWS)
    )

    def ours(A, means, y):
        model = jf.HMM(
            transition=A, observation=lambda k, t: jf.dist.Normal(means[k]), initial=first
        )
        return jf.smooth(model, y).regimes if is_smoother else jf.log_likelihood(model, y)

    def theirs(A, means, y):
        arguments = first @ A, A, jax.scipy.stats.norm.logpdf(y[:, None], means)
        return (
            hmm_smoother(*arguments).smoothed_probs
            if is_smoother
            else hmm_filter(*arguments).marginal_loglik
        )

    axes = None if regimes > FEW else 0, 0, 0
    arrays = [jnp.asarray(x) for x in (A[0] if regimes > FEW else A, means, y)]
    return {
        n: functools.partial(jax.jit(jax.vmap(f, axes)), *arrays)
        for n, f in ((OURS, ours), ("dynamax", theirs))
    }


RACES = {"hamilton": Race("Hamilton's fit", 20, hamilton, precisions=BOTH)} | {
    f"hmm{'-smoother' * is_smoother}{regimes}": Race(
        f"{SERIES} HMM {'smoothers' if is_smoother else 'likelihoods'} of {regimes} regimes",
        1,
        functools.partial(batch, regimes, is_smoother),
        precisions=BOTH,
    )
    for regimes in (3, 16, 64)
    for is_smoother in (False, True)
}
