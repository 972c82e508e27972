"""Likelihoods, gradients and fits of linear Gaussian models."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from experiments.benchmarks import limits
from experiments.benchmarks.kalman_peers import ConcentratedLevel, Statsmodels, System
from experiments.benchmarks.race import BATCH, BOTH, LIMIT, OURS, Job, Race


def structural(**orders: int) -> System:
    family = jf.Structural(**orders)
    names = ["trend_var", "noise_var", *(["seasonal_var"] if family.seasonal else [])]
    model = family.build(dict.fromkeys(names, 1.0))
    prior = 10 * np.eye(model.state_size)
    return System(model.transition, model.noise_loading, model.observation, prior)


def local_linear_trend() -> System:
    return structural(trend=2)._replace(G=np.eye(2))


def dense(states: int) -> System:
    rng = np.random.default_rng(0)
    F = rng.normal(size=(states, states))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    return System(F, np.eye(states), rng.normal(size=(1, states)), 10 * np.eye(states))


def simulated(system: System, series: int, rows: int) -> tuple[jax.Array, jax.Array]:
    """Each series has its own variances."""
    noises = system.G.shape[1]
    spread = np.random.default_rng(0).uniform(0.5, 2, (series, noises + 1))
    variances = jax.numpy.asarray(spread * np.append(np.geomspace(0.1, 0.01, noises), 1))

    def draw(variances: jax.Array, key: jax.Array) -> jax.Array:
        return jf.simulate(system.model(variances), rows, key=key).observations[:, 0]

    return variances, jax.vmap(draw)(variances, jax.random.split(jax.random.key(0), series))


def likelihoods(
    system: System, series: int, rows: int, gradient: bool = False, traced: bool = True
) -> dict[str, Job]:
    """The variances are always arguments. Unless `traced`, the other matrices are constants."""
    variances, ys = simulated(system, series, rows)
    given = system.traced() if traced else None

    def of(function: Any) -> Any:
        def score(given: System | None, variances: jax.Array, y: jax.Array) -> jax.Array:
            return function(given or system, variances, y)

        return jax.value_and_grad(score, 1) if gradient else score

    functions = {
        OURS: of(System.with_jaxfilter),
        "dynamax": of(System.with_dynamax),
        "cuthbert": of(System.with_cuthbert),
    }
    if ys.dtype == np.float32:  # where its likelihoods of these series are off by up to a half
        del functions["cuthbert"]
    jobs: dict[str, Job] = {}
    for name, function in functions.items():
        if series == 1:
            jobs[name] = functools.partial(jax.jit(function), given, variances[0], ys[0])
        elif name == "cuthbert" and len(system.F) > 2:
            # Vmapped whole, this job hangs on two cores.
            jobs[name] = functools.partial(jax.jit(_in_turn(function)), given, variances, ys)
        else:
            batched = jax.jit(jax.vmap(function, (None, 0, 0)))
            jobs[name] = functools.partial(batched, given, variances, ys)
    if series > 1:
        each = jax.jit(lambda pair: functions[OURS](given, *pair))
        jobs[BATCH] = functools.partial(jf.batch, each, (variances, ys))
    # statsmodels and the Numba loops stay in float64, which is no slower for them.
    variances, ys = np.asarray(variances, float), np.asarray(ys, float)
    models = [Statsmodels(system, y) for y in ys]
    pairs = list(zip(models, variances, strict=True))

    def with_statsmodels() -> Any:
        values = np.squeeze([model.loglike(params) for model, params in pairs])
        if not gradient:
            return values
        return values, np.squeeze([model.score(params) for model, params in pairs])

    arrays = variances, ys
    if len(system.F) > 2 and not gradient:
        return jobs | {"statsmodels": with_statsmodels}
    if len(system.F) > 2:
        matrices = (np.array(matrix) for matrix in (system.F, system.G, system.H[0], system.P0))
        limit = functools.partial(limits.sparse_scores, *matrices, *arrays)
    elif gradient:
        limit = functools.partial(limits.trend_scores, *arrays, system.P0[0, 0], True)
    else:
        limit = functools.partial(limits.trend_likelihoods, *arrays, system.P0[0, 0])
    return jobs | {"statsmodels": with_statsmodels, LIMIT: limit}


def _in_turn(function: Any) -> Any:
    return lambda given, *arrays: jax.lax.map(lambda member: function(given, *member), arrays)


def fits() -> dict[str, Job]:
    """dynamax and cuthbert have no diffuse start, so they cannot reach this optimum."""
    _, ys = simulated(structural(trend=1), 1000, 500)

    def maximum(y: jax.Array) -> jax.Array:
        fit = jf.fit(jf.Structural(trend=1), y)
        return fit.log_likelihood, fit.standard_errors

    batched = jax.jit(jax.vmap(maximum))
    models = [ConcentratedLevel(y) for y in np.asarray(ys, float)]

    def with_statsmodels() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.array([m.loglike(m.fit(disp=False, return_params=True)) for m in models])

    return {
        OURS: lambda: batched(ys)[0],
        BATCH: lambda: jf.batch(maximum, ys)[0],
        "statsmodels": with_statsmodels,
    }


def same_optimum(ours: Any, theirs: Any) -> None:
    """Never lower than the peer's, and the same wherever the peer converged."""
    slack = 1e-6 if ours.dtype == np.float64 else 1e-2
    assert np.all(ours >= theirs - slack), np.min(ours - theirs)
    assert np.median(ours - theirs) < max(slack, 1e-4), np.median(ours - theirs)


def _race(title: str, target: float, system: System, *size: int, **options: bool) -> Race:
    return Race(title, target, lambda: likelihoods(system, *size, **options), precisions=BOTH)


TREND, SEASONAL = local_linear_trend(), structural(trend=2, seasonal=12)
RACES = {
    "likelihood": _race("Likelihood, 1240 series x 512, 2 states", 20, TREND, 1240, 512),
    "gradient": _race("The same with the gradient", 20, TREND, 1240, 512, gradient=True),
    "likelihood4": _race("Likelihood, 1240 series x 512, 4 dense states", 5, dense(4), 1240, 512),
    "gradient4": _race("The same with the gradient", 5, dense(4), 1240, 512, gradient=True),
    "single": _race("One series of 512, 2 states", 5, TREND, 1, 512),
    "seasonal": _race(
        "13 states, 256 series x 156, value and gradient",
        3,
        SEASONAL,
        256,
        156,
        gradient=True,
        traced=False,
    ),
    "seasonal-traced": _race(
        "The same with F traced, and so dense", 1, SEASONAL, 256, 156, gradient=True
    ),
    "fits": Race("1000 local-level fits of 500", 50, fits, same_optimum, precisions=BOTH),
}
