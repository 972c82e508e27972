"""Chains side by side: NUTS for an exact likelihood, and Metropolis-Hastings for an estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.core import linalg
from jaxfilter.core.pytree import cast, choose
from jaxfilter.inference.ticks import Ticket, tick

# Of the free numbers and a key.
LogDensity = Callable[[Float[Array, " k"], PRNGKeyArray], Float[Array, ""]]

_MOST_DENSE = 30
_ACCEPTANCE = 0.85
_FIRST_STEP = 0.05
# The Student's t of the proposals that ignore where the chain is.
_DEGREES, _WIDENING = 5.0, 1.2


class Chains(NamedTuple):
    x: Float[Array, "chains draws k"]
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, "chains draws"]
    diverged: Bool[Array, "chains draws"]


def nuts(
    density: LogDensity,
    starts: Float[Array, "chains k"],
    warmup: int,
    draws: int,
    key: PRNGKeyArray,
    ticket: Ticket,
) -> Chains:
    """With Stan's warm-up, for each chain by itself."""
    import blackjax  # Deferred, as it takes a second.

    def log_density(x: Array) -> Array:
        return density(x, key)

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=starts.shape[1] > _MOST_DENSE,
        initial_step_size=_FIRST_STEP,
        target_acceptance_rate=_ACCEPTANCE,
        adaptation_info_fn=lambda *_: tick(ticket),
    )

    def chain(start: Array, key: PRNGKeyArray) -> Chains:
        warming, drawing = jax.random.split(key)
        state, settings = adaptation.run(warming, start, warmup)[0]
        kernel = blackjax.nuts(log_density, **settings).step

        def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Chains]:
            tick(ticket)
            state, info = kernel(key, state)
            return state, Chains(
                state.position, state.logdensity, info.acceptance_rate, info.is_divergent
            )

        return lax.scan(step, state, jax.random.split(drawing, draws))[1]

    # blackjax keeps its step size in JAX's default precision.
    wide = starts.astype(float)
    return cast(jax.vmap(chain)(wide, jax.random.split(key, len(starts))), starts.dtype)


class _Walk(NamedTuple):
    x: Float[Array, "chains k"]
    log_density: Float[Array, " chains"]
    centres: Float[Array, "chains k"]
    cov: Float[Array, "k k"]
    far_acceptance: Float[Array, ""]  # of the draws from the t distribution


def metropolis(
    density: LogDensity,
    starts: Float[Array, "chains k"],
    warmup: int,
    draws: int,
    key: PRNGKeyArray,
    ticket: Ticket,
) -> Chains:
    """A chain keeps the estimate that it accepted, which makes it exact (Andrieu et al. 2010).

    A proposal is a step of a random walk, or a draw from a t distribution. Both are learnt from all
    the chains in the warm-up, and then stay as they are.
    """
    (count, size), dtype = starts.shape, starts.dtype

    def step(walk: _Walk, at: Array) -> tuple[_Walk, Chains]:
        tick(ticket)
        keys = jax.random.split(jax.random.fold_in(key, at), 5)
        lower, centre, is_warming = linalg.factor(walk.cov), walk.centres.mean(0), at < warmup
        noise = jax.random.normal(keys[0], (count, size), dtype) @ lower.T
        stretch = lax.rsqrt(jax.random.chisquare(keys[1], _DEGREES, (count, 1), dtype) / _DEGREES)
        # With many parameters such draws are seldom accepted, and so are seldom made.
        share = jnp.clip(5 * walk.far_acceptance, 0.1, 0.8)
        is_far = (at > warmup // 3) & (jax.random.uniform(keys[2], (count,)) < share)
        near = walk.x + (at > 0) * 2.38 / size**0.5 * noise
        x = jnp.where(is_far[:, None], centre + _WIDENING * stretch * noise, near)

        def log_proposal(x: Array) -> Array:
            white = lax.linalg.triangular_solve(lower, x - centre, lower=True, transpose_a=True)
            return -(_DEGREES + size) / 2 * jnp.log1p((white**2).sum(1) / _WIDENING**2 / _DEGREES)

        new = jax.vmap(density)(x, jax.random.split(keys[3], count))
        gain = new - walk.log_density + jnp.where(is_far, log_proposal(walk.x) - log_proposal(x), 0)
        accepted = gain > -jax.random.exponential(keys[4], (count,), dtype)
        x, new = jnp.where(accepted[:, None], x, walk.x), jnp.where(accepted, new, walk.log_density)
        # Weights that grow as t² forget the way in from the start. The second half counts evenly.
        rate = jnp.where(at > warmup // 2, 1 / (at + 20 - warmup // 3), 3 / (at + 20)).astype(dtype)
        offsets = x - walk.centres
        learnt = (
            walk.centres + rate * offsets,
            walk.cov + rate * (offsets.T @ offsets / count - walk.cov),
            walk.far_acceptance + 2 * rate * (is_far * (accepted - walk.far_acceptance)).mean(),
        )
        kept = Chains(x, new, accepted.astype(dtype), accepted & False)
        return _Walk(x, new, *choose(is_warming, learnt, walk[2:])), kept

    cov = _FIRST_STEP**2 * jnp.eye(size, dtype=dtype)
    first = _Walk(starts, jnp.full(count, -jnp.inf, dtype), starts, cov, jnp.asarray(0.1, dtype))
    rows = lax.scan(step, first, jnp.arange(warmup + draws))[1]
    return jax.tree.map(lambda x: x[warmup:].swapaxes(0, 1), rows)
