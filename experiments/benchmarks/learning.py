"""EM for a linear dynamical system and for a factor model, each to the peer's likelihood."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from statsmodels.tsa.api import DynamicFactorMQ

import jaxfilter as jf
from experiments.benchmarks.race import BOTH, OURS, Job, Race

STATES, OUTPUTS, SEQUENCES, ROWS = 10, 30, 20, 200
SERIES, MONTHS, FACTORS = 100, 400, 2
MOST_STEPS = 1000
SHORTFALL = 1.0  # of the log-likelihood, from our maximum


class Mended(LinearGaussianSSM):
    """With several sequences, dynamax 1.0.3 gets an indefinite initial covariance, and then NaN."""

    def m_step(self, params, props, batch_stats, m_step_state):
        params, state = super().m_step(params, props, batch_stats, m_step_state)
        _, squares, count = jax.tree.map(lambda x: x.sum(0), batch_stats[0])
        cov = squares / count - jnp.outer(params.initial.mean, params.initial.mean)
        return params._replace(initial=params.initial._replace(cov=cov)), state


def lds() -> dict[str, Job]:
    """Both start from our guess, and take just the steps that bring them near our maximum."""
    rng = np.random.default_rng(0)
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(STATES,) * 2))[0], rng.normal(size=(OUTPUTS, STATES))
    x, rows = rng.normal(size=(SEQUENCES, STATES)), []
    for _ in range(ROWS):
        x = x @ F.T + 0.45 * rng.normal(size=x.shape)
        rows.append(x @ H.T + rng.normal(size=(SEQUENCES, OUTPUTS)))
    y, family = jnp.asarray(np.stack(rows, 1)), jf.LDS(STATES, free_prior=True)
    data, guess = jf.Sequences(y), {n: p.value for n, p in family.initial_guesses(y, {})[0].items()}
    peer = Mended(STATES, OUTPUTS)
    start, properties = peer.initialize(
        initial_mean=guess["initial_mean"],
        initial_covariance=guess["initial_cov"],
        dynamics_weights=guess["transition"],
        dynamics_covariance=guess["transition_cov"],
        emission_weights=guess["observation"],
        emission_bias=guess["observation_offset"],
        emission_covariance=guess["observation_cov"],
    )

    def ours(steps: int) -> jf.Fit:
        with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
            return jf.fit(family, data, optimizer=jf.EM(finish=False), max_steps=steps)

    @jax.jit(static_argnums=0)
    def theirs(steps: int, start, y):
        return peer.fit_em(start, properties, y, num_iters=steps, verbose=False)[1]

    whole = ours(MOST_STEPS)
    target = whole.log_likelihood - SHORTFALL
    histories = whole.history, theirs(MOST_STEPS, start, y)
    assert all((history >= target).any() for history in histories)
    steps = [int(np.argmax(history >= target)) + 1 for history in histories]
    print(f"    steps: ours {steps[0]}, and {whole.steps} to converge; dynamax's {steps[1]}")
    return {
        OURS: lambda: ours(steps[0]).log_likelihood,
        "dynamax": lambda: theirs(steps[1], start, y)[-1],
    }


def factor_model() -> dict[str, Job]:
    """Each runs until its own test stops it."""
    rng = np.random.default_rng(0)
    loadings, rho = rng.normal(size=(SERIES, FACTORS)), rng.uniform(-0.2, 0.7, SERIES)
    f, e, rows = np.zeros(FACTORS), np.zeros(SERIES), []
    for _ in range(MONTHS + 50):
        f = np.array([[0.8, 0.1], [-0.1, 0.5]]) @ f + 0.6 * rng.normal(size=FACTORS)
        e = rho * e + rng.normal(size=SERIES)
        rows.append(loadings @ f + e)
    y, months = np.array(rows[50:]), np.arange(MONTHS)[:, None]
    late = rng.integers(0, 120, SERIES) * (rng.random(SERIES) < 0.2)
    y[(months < late) | (months >= MONTHS - rng.integers(0, 4, SERIES))] = np.nan
    jacobian = ((~np.isnan(y)).sum(0) * np.log(np.nanstd(y, 0, ddof=1))).sum()
    peer, scorer = (
        DynamicFactorMQ(pd.DataFrame(y), factors=1, factor_multiplicities=FACTORS) for _ in range(2)
    )

    def theirs() -> float:
        """Its own figure would count a prior that it has fitted, where ours is stationary."""
        with warnings.catch_warnings(action="ignore"):
            return scorer.loglike(peer.fit(disp=False, return_params=True)) - jacobian

    return {
        OURS: lambda: jf.fit(jf.DynamicFactor(FACTORS), y, optimizer=jf.EM()).log_likelihood,
        "statsmodels": theirs,
    }


def near(ours, theirs) -> None:
    assert abs(ours - theirs) < SHORTFALL, (ours, theirs)


def no_lower(ours, theirs) -> None:
    print(f"    our log-likelihood is higher by {ours - theirs:.2f}")
    assert ours >= theirs


RACES = {
    "lds": Race(
        "EM: 10 states, 30 outputs, 20 sequences x 200 rows", 2, lds, near, precisions=BOTH
    ),
    "factors": Race(
        "EM: 2 factors, 100 series x 400 months", 10, factor_model, no_lower, precisions=BOTH
    ),
}
