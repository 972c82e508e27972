"""Likelihoods, gradients and fits of linear Gaussian models."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from experiments.benchmarks import limits
from experiments.benchmarks.kalman_peers import ConcentratedLevel, Statsmodels, System
from experiments.benchmarks.race import LIMIT, OURS, Job, Race


def structural(**orders: int) -> System:
    family = jf.Structural(**orders)
    names = ["trend_var", "noise_var", *(["seasonal_var"] if family.seasonal else [])]
    model = family.build(dict.fromkeys(names, 1.0))
    prior = 10 * np.eye(model.state_size)
    return System(model.transition, model.noise_loading, model.observation, prior)


def local_linear_trend() -> System:
    return structural(trend=2)._replace(G=np.eye(2))


def simulated(system: System, series: int, rows: int) -> tuple[jax.Array, jax.Array]:
    """Each series has its own variances."""
    noises = system.G.shape[1]
    spread = np.random.default_rng(0).uniform(0.5, 2, (series, noises + 1))
    variances = jax.numpy.asarray(spread * np.append(np.geomspace(0.1, 0.01, noises), 1))

    def draw(variances: jax.Array, key: jax.Array) -> jax.Array:
        return jf.simulate(system.model(variances), rows, key=key).observations[:, 0]

    return variances, jax.vmap(draw)(variances, jax.random.split(jax.random.key(0), series))


def likelihoods(system: System, series: int, rows: int, gradient: bool = False) -> dict[str, Job]:
    variances, ys = simulated(system, series, rows)
    functions = {
        OURS: system.with_jaxfilter,
        "dynamax": system.with_dynamax,
        "cuthbert": system.with_cuthbert,
    }
    jobs: dict[str, Job] = {}
    for name, function in functions.items():
        function = jax.value_and_grad(function) if gradient else function
        if series == 1:
            jobs[name] = functools.partial(jax.jit(function), variances[0], ys[0])
        elif name == OURS:
            each = jax.jit(lambda pair, function=function: function(*pair))
            jobs[name] = functools.partial(jf.batch, each, (variances, ys))
        elif name == "cuthbert" and len(system.F) > 2:
            # Vmapped whole, this job hangs on two cores.
            jobs[name] = functools.partial(jax.jit(_in_turn(function)), variances, ys)
        else:
            jobs[name] = functools.partial(jax.jit(jax.vmap(function)), variances, ys)
    models = [Statsmodels(system, y) for y in np.asarray(ys)]
    pairs = list(zip(models, np.asarray(variances), strict=True))

    def with_statsmodels() -> Any:
        values = np.squeeze([model.loglike(params) for model, params in pairs])
        if not gradient:
            return values
        return values, np.squeeze([model.score(params) for model, params in pairs])

    arrays = np.asarray(variances), np.asarray(ys)
    if len(system.F) > 2:
        matrices = (np.array(matrix) for matrix in (system.F, system.G, system.H[0], system.P0))
        limit = functools.partial(limits.sparse_scores, *matrices, *arrays)
    elif gradient:
        limit = functools.partial(limits.trend_scores, *arrays, system.P0[0, 0], True)
    else:
        limit = functools.partial(limits.trend_likelihoods, *arrays, system.P0[0, 0])
    return jobs | {"statsmodels": with_statsmodels, LIMIT: limit}


def _in_turn(function: Any) -> Any:
    return lambda *arrays: jax.lax.map(lambda member: function(*member), arrays)


def fits() -> dict[str, Job]:
    """dynamax and cuthbert have no diffuse start, so they cannot reach this optimum."""
    _, ys = simulated(structural(trend=1), 1000, 500)

    def with_jaxfilter() -> jax.Array:
        return jf.batch(lambda y: jf.fit(jf.Structural(trend=1), y), ys).log_likelihood

    models = [ConcentratedLevel(y) for y in np.asarray(ys)]

    def with_statsmodels() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.array([m.loglike(m.fit(disp=False, return_params=True)) for m in models])

    return {OURS: with_jaxfilter, "statsmodels": with_statsmodels}


def same_optimum(ours: Any, theirs: Any) -> None:
    """Never lower than the peer's, and the same wherever the peer converged."""
    assert np.all(ours >= theirs - 1e-6), np.min(ours - theirs)
    assert np.median(ours - theirs) < 1e-4, np.median(ours - theirs)


RACES = {
    "likelihood": Race(
        "Likelihood, 1240 series x 512, 2 states",
        20,
        lambda: likelihoods(local_linear_trend(), 1240, 512),
    ),
    "gradient": Race(
        "The same with the gradient",
        20,
        lambda: likelihoods(local_linear_trend(), 1240, 512, gradient=True),
    ),
    "single": Race("One such series", 5, lambda: likelihoods(local_linear_trend(), 1, 512)),
    "seasonal": Race(
        "13 states, 256 series x 156, value and gradient",
        3,
        lambda: likelihoods(structural(trend=2, seasonal=12), 256, 156, gradient=True),
    ),
    "fits": Race("1000 local-level fits of 500", 50, fits, same_optimum),
}
