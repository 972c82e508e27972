"""Linear models where a peer is strong: dense, widely observed, smoothed or very long."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import jaxfilter as jf
from experiments.benchmarks import limits
from experiments.benchmarks.race import BOTH, LIMIT, OURS, Job, Race

ROWS = 1000


class Matrices(NamedTuple):
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray

    @classmethod
    def dense(cls, states: int, series: int) -> "Matrices":
        rng = np.random.default_rng(0)
        F, root = rng.normal(size=(2, states, states)) / states**0.5
        F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
        H, R = rng.normal(size=(series, states)), np.diag(rng.uniform(0.5, 2, series))
        return cls(F, 0.1 * root @ root.T, H, R)

    @property
    def first_cov(self) -> np.ndarray:
        """The peers put their prior on the first row's state. Ours is N(0, I), a row before."""
        return self.F @ self.F.T + self.Q

    def model(self) -> jf.LinearGaussian:
        F, Q, H, R = self
        return jf.LinearGaussian(
            transition=F,
            transition_cov=Q,
            observation=H,
            observation_cov=R,
            initial_cov=np.eye(len(F)),
        )

    def data(self, rows: int, missing: float) -> np.ndarray:
        y = jf.simulate(self.model(), rows, key=jax.random.key(0)).observations
        return np.where(np.random.default_rng(1).random(y.shape) < missing, np.nan, np.asarray(y))

    def in_dynamax(self) -> Any:
        F, Q, H, R = map(jnp.asarray, self)
        first = jnp.zeros(len(F)), jnp.asarray(self.first_cov)
        return inference.make_lgssm_params(*first, F, Q, H, jnp.diag(R) if len(H) > len(F) else R)

    def in_statsmodels(self, y: np.ndarray) -> dict[str, kalman_smoother.KalmanSmoother]:
        """Its low-level class, in each of its ways to filter."""
        (series, states), peers = self.H.shape, {}
        ways = {"": {}, " univariate": {"filter_univariate": True}}
        ways |= {" collapsed": {"filter_collapsed": True}} if series > states else {}
        for name, options in ways.items():
            peer = peers["statsmodels" + name] = kalman_smoother.KalmanSmoother(series, states)
            peer.bind(np.array(y, float))
            peer["transition"], peer["state_cov"], peer["design"], peer["obs_cov"] = self
            peer["selection"] = np.eye(states)
            peer.initialize_known(np.zeros(states), self.first_cov)
            peer.set_filter_method(**options)
        return peers


TREND = Matrices(np.array([[1.0, 1], [0, 1]]), np.diag([0.1, 0.01]), np.eye(1, 2), np.eye(1))


def likelihoods(matrices: Matrices, rows: int = ROWS, missing: float = 0) -> dict[str, Job]:
    model, y = matrices.model(), matrices.data(rows, missing)
    jobs: dict[str, Job] = {OURS: lambda: jf.log_likelihood(model, y)}
    for name, peer in matrices.in_statsmodels(y).items():
        peer.set_conserve_memory(kalman_filter.MEMORY_CONSERVE)
        jobs[name] = peer.loglike
    if not missing:  # dynamax takes no missing values
        jobs["dynamax"] = _with_dynamax(
            lambda *pair: inference.lgssm_filter(*pair).marginal_loglik, matrices, y
        )
    return jobs | {LIMIT: functools.partial(limits.dense_likelihood, *matrices, y.astype(float))}


def smoothers(matrices: Matrices) -> dict[str, Job]:
    model, y = matrices.model(), matrices.data(ROWS, 0)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def with_jaxfilter() -> Any:
        result = jf.smooth(model, y)
        return result.mean, result.cov

    def with_statsmodels(peer: kalman_smoother.KalmanSmoother) -> Any:
        result = peer.smooth(wanted, update_representation=False, update_filter=False)
        return result.smoothed_state.T, result.smoothed_state_cov.T

    def with_dynamax(params: Any, y: jax.Array) -> Any:
        result = inference.lgssm_smoother(params, y)
        return result.smoothed_means, result.smoothed_covariances

    peers = matrices.in_statsmodels(y)
    jobs = {name: functools.partial(with_statsmodels, peer) for name, peer in peers.items()}
    return {OURS: with_jaxfilter, "dynamax": _with_dynamax(with_dynamax, matrices, y)} | jobs


def _with_dynamax(function: Callable[..., Any], matrices: Matrices, y: np.ndarray) -> Job:
    return functools.partial(jax.jit(function), matrices.in_dynamax(), jnp.asarray(y))


def _dense(states: int, series: int, missing: float = 0) -> Race:
    title = f"Dense, {states} states, {series} series x {ROWS}"
    return Race(
        title + (f", {missing:.0%} missing" if missing else ""),
        1,
        lambda: likelihoods(Matrices.dense(states, series), missing=missing),
        precisions=BOTH,
    )


RACES = {
    **{f"dense{states}": _dense(states, 2) for states in (4, 5, 8, 32, 128)},
    **{f"gaps{states}": _dense(states, 2, 0.1) for states in (4, 5, 8, 32, 128)},
    "wide": _dense(5, 50),
    "wide-gaps": _dense(5, 50, 0.1),
    "smoother": Race(f"Smoother, 2 states x {ROWS}", 1, lambda: smoothers(TREND), precisions=BOTH),
    "smoother8": Race(
        f"Smoother, 8 states x {ROWS}", 1, lambda: smoothers(Matrices.dense(8, 2)), precisions=BOTH
    ),
    # Its level reaches 10⁸ times its noise, which float32 cannot hold.
    "long": Race("One series of 1,000,000, 2 states", 1, lambda: likelihoods(TREND, 10**6)),
}
