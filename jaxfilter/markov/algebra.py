"""Three ways to hold probabilities, and a chain's moves in any of them.

A vector is over histories of the last few regimes, the newest in the highest digit. For a plain
hidden Markov model, a history is one regime.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# The logarithm of 0. Unlike -inf, it can be subtracted from itself, and has a gradient.
NEVER = -1e30
_FEW_REGIMES = 48


@dataclasses.dataclass(frozen=True, eq=False)
class Algebra:
    of: Callable[[Array], Array]  # probabilities
    of_log: Callable[[Array], Array]
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]
    total: Callable[..., Array]  # along the axes given
    log: Callable[[Array], Array]
    probability: Callable[[Array], Array]

    def normalised(self, v: Float[Array, "... S"]) -> tuple[Float[Array, "... S"], Array]:
        total = self.total(v, -1)
        return self.over(v, total[..., None]), total

    def joined(self, v: Float[Array, " S"], A: Float[Array, "K K"]) -> Float[Array, "S K"]:
        """For each history one step on, the share that comes by each oldest regime."""
        return self.times(A.T[..., None], v.reshape(len(A), -1)).reshape(len(v), len(A))

    def moved(self, v: Float[Array, " S"], A: Float[Array, "K K"]) -> Float[Array, " S"]:
        if self is SCALED and len(v) == len(A):
            return _times_matrix(v, A)
        return self.total(self.joined(v, A), -1)

    def moved_back(self, v: Float[Array, " S"], A: Float[Array, "K K"]) -> Float[Array, " S"]:
        if self is SCALED and len(v) == len(A):
            return _times_matrix(v, A.T)
        return self.total(self.times(A.T[..., None], before_moving(v, len(A))), 0).ravel()


def _times_matrix(v: Float[Array, " K"], A: Float[Array, "K K"]) -> Float[Array, " K"]:
    """Row by row, a batch of small products stays in one loop, and calls no library."""
    return (
        v @ A
        if len(v) > _FEW_REGIMES
        else sum((v[i] * A[i] for i in range(1, len(v))), v[0] * A[0])
    )


def before_moving(v: Float[Array, " S"], regimes: int) -> Float[Array, "K K S/K"]:
    """At [j, i, r], the entry for the history (i, r) followed by j."""
    return jnp.broadcast_to(v[:, None], (len(v), regimes)).reshape(regimes, regimes, -1)


def log_of(p: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(p <= 0, NEVER, jnp.log(jnp.where(p <= 0, 1, p)))


def is_never(log: Float[Array, "..."]) -> Array:
    return log < NEVER / 2


def _floored(log: Array) -> Array:
    return jnp.where(log < NEVER, NEVER, log)


def _log_sum(v: Array, axis: int) -> Array:
    peak = lax.stop_gradient(v.max(axis, keepdims=True))
    return jnp.log(jnp.exp(v - peak).sum(axis)) + peak.squeeze(axis)


def _capped_exp(log: Array) -> Array:
    """The slope at a probability of 0 may be beyond any float."""
    return jnp.exp(jnp.minimum(log, 0.7 * jnp.log(jnp.finfo(log.dtype).max).astype(log.dtype)))


def _divided(v: Array, total: Array) -> Array:
    """A total this small sends the whole run to `LOGS`, but must not spoil a gradient first."""
    return v * (1 / jnp.maximum(total, least_total(v)))


def least_total(like: Array) -> float:
    return 10 * float(jnp.finfo(like.dtype).tiny) ** 0.5


SCALED = Algebra(lambda p: p, jnp.exp, jnp.multiply, _divided, jnp.sum, jnp.log, lambda p: p)
LOGS = Algebra(
    log_of,
    _floored,
    lambda a, b: _floored(a + b),
    jnp.subtract,
    _log_sum,
    lambda log: jnp.where(is_never(log), -jnp.inf, log),
    _capped_exp,
)
MAXIMA = dataclasses.replace(LOGS, total=jnp.max)
