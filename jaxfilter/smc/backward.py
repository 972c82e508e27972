"""Going back through the clouds of a particle filter: by ancestry, by sampling, or by weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import choose
from jaxfilter.core.types import State, Time

_BLOCK_NUMBERS = 2**19
_METROPOLIS_STEPS = 8

Density = Callable[[State, State, Time], Float[Array, ""]]  # log p(new | x)


class History(NamedTuple):
    particles: Float[Array, "T n d"]
    parents: Int[Array, "T n"]
    logs: Any = None  # the log weights, (T, n)

    def after(self, first: "History") -> "History":
        """With the cloud of x₀ in front."""
        return jax.tree.map(lambda one, rows: jnp.concatenate([one[None], rows]), first, self)


def trace_back(
    history: History,
    ends: Int[Array, "*m"],
    keep: Callable[[Array, Time], Any] = lambda xs, t: xs,
    sampling: tuple[Density, PRNGKeyArray] | None = None,
) -> Any:
    """Follow the particles `ends` of the last time step to the first, by their parents.

    With `sampling`, each step then tries other predecessors by Metropolis-Hastings. That leaves the
    backward distribution invariant at O(n) cost, not O(n²) (Bunch and Godsill 2013).
    """

    def step(index: Array, now: History, t: Time) -> tuple[Array, Any]:
        xs, before = now.particles[index], now.parents[index]
        if sampling is not None:
            earlier = loops.at_step(PerStep(history), jnp.maximum(t - 1, 0))
            key = jax.random.fold_in(sampling[1], t + 1)
            before = _metropolis(sampling[0], xs, before, earlier, t, key)
        return before, keep(xs, t)

    return loops.scan(step, ends, PerStep(history), len(history.parents), reverse=True)[1]


def reweigh(density: Density, history: History, keep: Callable[[Array, Array, Time], Any]) -> Any:
    """Forward filtering, backward smoothing, for blocks of i.

    W[t, j] = w[t, j] Σᵢ W[t+1, i] p(xᵢ | xⱼ) / Σₗ w[t, l] p(xᵢ | xₗ)
    """
    length, n, states = history.particles.shape
    size = min(n, max(1, _BLOCK_NUMBERS // (n * states)))
    between = jax.vmap(jax.vmap(density, (None, 0, None)), (0, None, None))

    def in_blocks(array: Array, **filling: Any) -> Array:
        widths = [(0, -n % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, **filling).reshape(-1, size, *array.shape[1:])

    def step(later: tuple[Array, Array], now: History, t: Time) -> Any:
        def add(weights: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            logs = between(block[0], now.particles, t + 1) + now.logs
            return weights + block[1] @ jax.nn.softmax(
                jnp.where(block[1][:, None] > 0, logs, 0)
            ), None

        blocks = in_blocks(later[0], mode="edge"), in_blocks(later[1])
        weights = lax.scan(add, jnp.zeros_like(now.logs), blocks)[0]
        return (now.particles, weights), keep(now.particles, weights, t)

    end = history.particles[-1], jnp.exp(history.logs[-1])
    kept = loops.scan(step, end, PerStep(history), length - 1, reverse=True)[1]
    return loops.followed_by(kept, keep(*end, jnp.int32(length - 1)))


def independent_draws(key: PRNGKeyArray, logs: Float[Array, " n"], shape: Any) -> Int[Array, "..."]:
    return jax.random.choice(key, len(logs), shape, p=jnp.exp(logs)).astype(jnp.int32)


def _metropolis(
    density: Density, xs: Array, before: Array, earlier: History, t: Time, key: PRNGKeyArray
) -> Int[Array, " m"]:
    def log_density(index: Array) -> Array:
        return jax.vmap(density, (0, 0, None))(xs, earlier.particles[index], t)

    def step(current: tuple[Array, Array], draws: tuple[Array, Array]) -> Any:
        proposed = draws[0], log_density(draws[0])
        return choose(proposed[1] + draws[1] > current[1], proposed, current), None

    (proposing, accepting), shape = jax.random.split(key), (_METROPOLIS_STEPS, len(xs))
    slack = jax.random.exponential(accepting, shape, xs.dtype)
    draws = independent_draws(proposing, earlier.logs, shape), slack
    return lax.scan(step, (before, log_density(before)), draws)[0][0]
