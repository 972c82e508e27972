"""Particle smoothers (Kitagawa 1993, §3), and paths drawn from the posterior."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.core import circle, loops, weighted
from jaxfilter.core.driver import scan
from jaxfilter.core.linalg import Sum
from jaxfilter.core.loops import PerStep
from jaxfilter.core.results import Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data, Key, Observation, Time
from jaxfilter.methods.particle import gibbs
from jaxfilter.models import density
from jaxfilter.models.state_space import StateSpace
from jaxfilter.smc import backward
from jaxfilter.smc.backward import History
from jaxfilter.smc.feynman_kac import Cloud
from jaxfilter.smc.resampling import ancestors

# "two_filter" is another name for "ffbs".
SMOOTHERS = ("fixed_lag", "paths", "ffbs", "two_filter", "backward", "gibbs")
_GIBBS_PATHS = 200
# How many numbers the chains that run at once may store.
_GIBBS_NUMBERS = 2**24


def smooth(method: Any, model: StateSpace, y: Data, key: Key, save: Save) -> tuple[Any, ...]:
    """The stored fields, the log-likelihood and the last cloud."""

    def describe(xs: Array, weights: Array, t: Time) -> dict[str, Any]:
        xs = circle.gathered(xs, weights, model.periods)
        return save.fields(*weighted.summary(save.through_readout(xs, t), weights, save.levels))

    if method.smoother == "fixed_lag" and method.lag < len(y) - 1:
        return _fixed_lag(method, model, y, key, describe)
    if method.smoother in ("backward", "gibbs"):
        reason = f"smoother={method.smoother!r} has no derivative, though 'ffbs' has"
        method, model, y = without_derivative((method, model, y), reason)
    if method.smoother == "gibbs":
        last, total, _ = scan(method, model, method.start(model, key), y)
        paths, weights = (
            sample(method, model, y, _GIBBS_PATHS, last.key)[0],
            jnp.full(_GIBBS_PATHS, 1 / _GIBBS_PATHS, y.dtype),
        )
        times = jnp.arange(len(y), dtype=jnp.int32)
        return lax.map(lambda t: describe(paths[:, t], weights, t), times), total, last
    last, total, history, _ = _record(method, model, y, key)
    if method.smoother in ("ffbs", "two_filter"):
        return backward.reweigh(model.log_step, history, describe), total, last
    weights, ends, sampling = last.weights.normalised, jnp.arange(method.n, dtype=jnp.int32), None
    if method.smoother == "backward":
        ends = ancestors("systematic", jax.random.fold_in(last.key, 0), weights)
        weights, sampling = jnp.full_like(weights, 1 / method.n), (model.log_step, last.key)
    fields = backward.trace_back(history, ends, lambda xs, t: describe(xs, weights, t), sampling)
    return fields, total, last


def sample(method: Any, model: StateSpace, y: Data, n: int, key: Key) -> tuple[Array, Array]:
    if method.smoother == "gibbs":
        assert key is not None
        draw = functools.partial(gibbs.draw_path, model, y, method.n, method.sweeps)
        at_once = max(_GIBBS_NUMBERS // (method.n * len(y) * (model.state_size + 1)), 1)
        paths, totals = lax.map(draw, jax.random.split(key, n), batch_size=min(at_once, n))
        is_impossible = jnp.isneginf(totals).any()
        return paths, first_failure(
            (is_impossible, Status.IMPOSSIBLE_OBSERVATION),
            (jnp.isnan(totals).any(), Status.NOT_FINITE),
        )
    last, total, history, status = _record(method, model, y, key)
    picking, walking = jax.random.split(last.key)
    ends = backward.independent_draws(picking, last.weights.logs, (n,))
    sampling = (model.log_step, walking) if _needs_density(method) else None
    status = first_failure((jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION), (True, status))
    return backward.trace_back(history, ends, sampling=sampling).swapaxes(0, 1), status


def _needs_density(method: Any) -> bool:
    """Whether the smoother links particles that are not parent and child."""
    return method.smoother not in ("fixed_lag", "paths")


def _record(
    method: Any, model: StateSpace, y: Data, key: Key
) -> tuple[Cloud, Array, History, Array]:
    def keep(model: Any, cloud: Cloud, *_: Any) -> History:
        return History(cloud.particles, cloud.parents, cloud.weights.logs)

    last, total, history = scan(method, model, method.start(model, key), y, keep)
    if _needs_density(method):
        instead = "Use smoother='fixed_lag' or 'paths', or jf.RaoBlackwell for a linear model"
        density.require_density(model, f"smoother={method.smoother!r}", instead)
        invertible = density.is_invertible(model, last.particles, jnp.int32(len(y) - 1))
        last = last._replace(has_density=last.has_density & invertible)
    return last, total, history, last.status


def _fixed_lag(method: Any, model: StateSpace, y: Data, key: Key, describe: Any) -> tuple[Any, ...]:
    """Each particle carries its last lag + 1 states, in a ring indexed by t."""
    lag, size = method.lag, method.lag + 1

    def step(carry: Any, y: Observation, t: Time) -> Any:
        cloud, ring, total = carry
        cloud, estimate = method.step(model, cloud, y, t)
        ring = ring[cloud.parents].at[:, t % size].set(cloud.particles)
        weights = cloud.weights.normalised
        oldest = describe(ring[:, (t + 1) % size], weights, jnp.maximum(t - lag, 0))
        return (cloud, ring, total.plus(estimate.log_likelihood)), oldest

    ring = jnp.zeros((method.n, size, model.state_size), y.dtype)
    carry = method.start(model, key), ring, Sum.of(jnp.zeros((), y.dtype))
    (last, ring, total), early = loops.scan(step, carry, PerStep(y), len(y))
    times = jnp.arange(len(y) - lag, len(y), dtype=jnp.int32)
    late = lax.map(lambda t: describe(ring[:, t % size], last.weights.normalised, t), times)
    fields = jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b]), early, late)
    return fields, total.value, last
