"""A weighted cloud of particles, and what every particle method does with its weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core.fusion import apart
from jaxfilter.core.status import Status, first_failure

MOST_PARTICLES = 10**9
_COLLAPSED = 2


class Weights(NamedTuple):
    """Normalised. The logarithms keep the weights that are too small for `shares`."""

    logs: Float[Array, " n"]
    shares: Float[Array, " n"]

    @classmethod
    def of(cls, logs: Float[Array, " n"]) -> tuple["Weights", Float[Array, ""]]:
        """The weights, and the log of their sum. If that is -inf, they are made equal."""
        peak = lax.stop_gradient(logs.max())
        hopeless = jnp.isneginf(peak)

        def shifted(logs: Array) -> Array:
            return jnp.where(hopeless, 0, logs - jnp.where(hopeless, 0, peak))

        sizes = apart(lambda logs: jnp.exp(shifted(logs)), logs)
        total = sizes.sum()
        return cls(shifted(logs) - jnp.log(total), sizes * (1 / total)), peak + jnp.log(total)

    @property
    def ess(self) -> Float[Array, ""]:
        return 1 / (self.shares**2).sum()


class Cloud(NamedTuple):
    particles: Any  # a pytree whose arrays have one row for each particle
    weights: Weights
    parents: Int[Array, " n"]  # in the cloud of the row before
    key: PRNGKeyArray
    least_ess: Float[Array, ""]
    has_density: Bool[Array, ""]  # False if a proposal needs one that cannot be derived

    @classmethod
    def first(cls, particles: Any, logs: Float[Array, " n"], key: PRNGKeyArray) -> "Cloud":
        parents, n = jnp.arange(len(logs), dtype=jnp.int32), jnp.array(len(logs), logs.dtype)
        return cls(particles, Weights.of(logs)[0], parents, key, n, jnp.array(True))

    def followed_by(
        self, particles: Any, weights: Weights, parents: Array, key: PRNGKeyArray
    ) -> "Cloud":
        least = jnp.minimum(self.least_ess, lax.stop_gradient(weights.ess))
        return Cloud(particles, weights, parents, key, least, self.has_density)

    @property
    def status(self) -> Int[Array, ""]:
        collapsed = self.least_ess < min(_COLLAPSED, len(self.parents) / 2)
        return first_failure(
            (~self.has_density, Status.NO_DENSITY), (collapsed, Status.WEIGHTS_COLLAPSED)
        )


def when(condition: Bool[ArrayLike, ""], yes: Any, no: Any) -> Any:
    """`lax.cond`, which compiles one side only if the condition is a Python bool."""
    if isinstance(condition, bool):
        return yes() if condition else no()
    return lax.cond(condition, yes, no)


def is_due(weights: Weights, threshold: float) -> Bool[ArrayLike, ""]:
    """Whether to resample."""
    if threshold in (0, 1):
        return bool(threshold)
    return weights.ess < threshold * len(weights.logs)


def check_threshold(threshold: Any) -> float:
    if not isinstance(threshold, int | float) or not 0 <= threshold <= 1:
        raise ValueError(
            f"ess_threshold must be from 0 (never resample) to 1 (always); got {threshold!r}"
        )
    return float(threshold)
