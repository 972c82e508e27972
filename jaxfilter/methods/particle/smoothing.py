"""Particle smoothers (Kitagawa 1993, §3), and paths drawn from the posterior."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import loops, weighted
from jaxfilter.core.derivatives import without_derivative
from jaxfilter.core.loops import PerRow
from jaxfilter.core.method import Key, Rows, Time
from jaxfilter.core.results import Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.methods.particle.cloud import Cloud
from jaxfilter.methods.particle.resampling import ancestors
from jaxfilter.models import density
from jaxfilter.models.state_space import StateSpace

if TYPE_CHECKING:
    from jaxfilter.methods.particle.method import Particle

SMOOTHERS = ("fixed_lag", "paths", "two_filter", "backward")
_BLOCK_NUMBERS = 2**19
_METROPOLIS_STEPS = 8

Describe = Callable[[Float[Array, "n d"], Float[Array, " n"], Time], Any]


class History(NamedTuple):
    particles: Float[Array, "T n d"]
    logs: Float[Array, "T n"]
    parents: Int[Array, "T n"]


def smooth(
    method: "Particle", model: StateSpace, y: Rows, key: Key, save: Save
) -> tuple[dict[str, Any], Array, Array]:
    """The stored rows, the log-likelihood and the status."""
    assert key is not None

    def describe(xs: Array, shares: Array, t: Time) -> dict[str, Any]:
        xs = save.through_readout(xs, t)
        quantiles = weighted.quantiles(xs, shares, save.levels) if save.levels else None
        return save.row(*weighted.moments(xs, shares), quantiles)

    if method.smoother == "fixed_lag" and method.lag < len(y) - 1:
        return _fixed_lag(method, model, y, key, describe)
    jumps = _jumps(method, model)
    if method.smoother == "backward":
        reason = "smoother='backward' has no derivative, though the others have"
        method, model, y = without_derivative((method, model, y), reason)
    last, total, history = _record(method, model, y, key)
    if method.smoother == "two_filter":
        rows = _two_filter(model, history, describe)
    elif jumps:
        equal = jnp.full(method.n, 1 / method.n, y.dtype)
        ends = ancestors("systematic", jax.random.fold_in(last.key, 0), last.weights.shares)
        rows = _walk_back(model, history, ends, last.key, lambda xs, t: describe(xs, equal, t))
    else:
        shares, ends = last.weights.shares, jnp.arange(method.n, dtype=jnp.int32)
        rows = _walk_back(model, history, ends, None, lambda xs, t: describe(xs, shares, t))
    return rows, total, _status(model, last, history, jumps)


def sample(
    method: "Particle", model: StateSpace, y: Rows, n: int, key: PRNGKeyArray
) -> tuple[Float[Array, "n T d"], Array]:
    jumps = _jumps(method, model)
    last, total, history = _record(method, model, y, key)
    picking, walking = jax.random.split(last.key)
    ends = _draw(picking, last.weights.logs, (n,))
    paths = _walk_back(model, history, ends, walking if jumps else None, lambda xs, t: xs)
    status = first_failure(
        (jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION),
        (True, _status(model, last, history, jumps)),
    )
    return paths.swapaxes(0, 1), status


def _jumps(method: "Particle", model: StateSpace) -> bool:
    """Whether the smoother links particles that are not parent and child."""
    if method.smoother in ("fixed_lag", "paths"):
        return False
    instead = "Use smoother='fixed_lag' or 'paths', or jf.RaoBlackwell for a linear model"
    density.require_density(model, f"smoother={method.smoother!r}", instead)
    return True


def _status(model: StateSpace, last: Cloud, history: History, jumps: bool) -> Int[Array, ""]:
    if not jumps:
        return last.status
    invertible = density.is_invertible(model, last.particles, jnp.int32(len(history.logs) - 1))
    return first_failure((~invertible, Status.NO_DENSITY), (True, last.status))


def _record(
    method: "Particle", model: StateSpace, y: Rows, key: Key
) -> tuple[Cloud, Array, History]:
    def keep(method: Any, model: Any, cloud: Cloud, *_: Any) -> History:
        return History(cloud.particles, cloud.weights.logs, cloud.parents)

    return method._run(model, method.start(model, key), y, keep)


def _fixed_lag(
    method: "Particle", model: StateSpace, y: Rows, key: Key, describe: Describe
) -> tuple[dict[str, Any], Array, Array]:
    """Each particle carries its last lag + 1 states, in a ring indexed by t."""
    lag, size = method.lag, method.lag + 1

    def step(carry: Any, row: Array, t: Time) -> Any:
        cloud, ring, total = carry
        cloud, estimate = method.step(model, cloud, row, t)
        ring = ring[cloud.parents].at[:, t % size].set(cloud.particles)
        oldest = describe(ring[:, (t + 1) % size], cloud.weights.shares, jnp.maximum(t - lag, 0))
        return (cloud, ring, total + estimate.log_likelihood), oldest

    ring = jnp.zeros((method.n, size, model.state_size), y.dtype)
    carry = method.start(model, key), ring, jnp.zeros((), y.dtype)
    (last, ring, total), early = loops.scan(step, carry, PerRow(y), len(y))
    times = jnp.arange(len(y) - lag, len(y), dtype=jnp.int32)
    late = lax.map(lambda t: describe(ring[:, t % size], last.weights.shares, t), times)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b]), early, late), total, last.status


def _two_filter(model: StateSpace, history: History, describe: Describe) -> dict[str, Any]:
    """W[t, j] = w[t, j] Σᵢ W[t+1, i] p(xᵢ | xⱼ) / Σₗ w[t, l] p(xᵢ | xₗ), for blocks of i."""
    length, n = history.logs.shape
    size = min(n, max(1, _BLOCK_NUMBERS // (n * model.state_size)))

    def in_blocks(array: Array, **filling: Any) -> Array:
        widths = [(0, -n % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, **filling).reshape(-1, size, *array.shape[1:])

    def step(later: tuple[Array, Array], now: History, t: Time) -> Any:
        def add(shares: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            links = (
                jax.vmap(lambda new: _links(model, new, now.particles, t + 1))(block[0]) + now.logs
            )
            links = jnp.where(block[1][:, None] > 0, links, 0)
            return shares + block[1] @ jax.nn.softmax(links), None

        blocks = in_blocks(later[0], mode="edge"), in_blocks(later[1])
        shares = lax.scan(add, jnp.zeros_like(now.logs), blocks)[0]
        return (now.particles, shares), describe(now.particles, shares, t)

    end = history.particles[-1], jnp.exp(history.logs[-1])
    rows = loops.scan(step, end, PerRow(history), length - 1, reverse=True)[1]
    final = describe(*end, jnp.int32(length - 1))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), rows, final)


def _links(model: StateSpace, new: Array, xs: Float[Array, "n d"], t: Time) -> Float[Array, " n"]:
    return jax.vmap(lambda x: density.log_density(model, new, x, t))(xs)


def _walk_back(
    model: StateSpace, history: History, ends: Int[Array, " m"], key: Key, keep: Callable[..., Any]
) -> Any:
    """Follow paths from the last row to the first, by their parents.

    With a key, each step then tries other predecessors by Metropolis-Hastings. That leaves the
    backward distribution invariant at O(n) cost, not O(n²) (Bunch and Godsill 2013).
    """

    def step(index: Array, now: History, t: Time) -> tuple[Array, Any]:
        xs, before = now.particles[index], now.parents[index]
        if key is not None:
            earlier = loops.at_row(PerRow(history), jnp.maximum(t - 1, 0))
            before = _rejuvenate(model, xs, before, earlier, t, jax.random.fold_in(key, t + 1))
        return before, keep(xs, t)

    return loops.scan(step, ends, PerRow(history), len(history.logs), reverse=True)[1]


def _rejuvenate(
    model: StateSpace, xs: Array, before: Array, earlier: History, t: Time, key: PRNGKeyArray
) -> Int[Array, " m"]:
    def link(index: Array) -> Array:
        return jax.vmap(lambda new, x: density.log_density(model, new, x, t))(
            xs, earlier.particles[index]
        )

    def consider(held: tuple[Array, Array], offer: tuple[Array, Array]) -> Any:
        candidate, slack = offer
        strength = link(candidate)
        take = strength + slack > held[1]
        return (jnp.where(take, candidate, held[0]), jnp.where(take, strength, held[1])), None

    picking, judging = jax.random.split(key)
    shape = _METROPOLIS_STEPS, len(xs)
    offers = _draw(picking, earlier.logs, shape), jax.random.exponential(judging, shape, xs.dtype)
    return lax.scan(consider, (before, link(before)), offers)[0][0]


def _draw(key: PRNGKeyArray, logs: Float[Array, " n"], shape: tuple[int, ...]) -> Int[Array, "..."]:
    """Independent draws, in no order."""
    return jax.random.choice(key, len(logs), shape, p=jnp.exp(logs)).astype(jnp.int32)
