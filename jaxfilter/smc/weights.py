"""Importance weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.fusion import fusion_barrier


class Weights(NamedTuple):
    """They sum to 1. The logarithms keep those that are too small for `normalised`."""

    logs: Float[Array, " n"]
    normalised: Float[Array, " n"]
    ess: Float[Array, ""]

    @classmethod
    def of(cls, logs: Float[Array, " n"]) -> tuple["Weights", Float[Array, ""]]:
        """The weights, and the log of their sum. If that is -inf, they are made equal."""
        peak = lax.stop_gradient(logs.max())
        impossible = jnp.isneginf(peak)

        def shifted(logs: Array) -> Array:
            return jnp.where(impossible, 0, logs - jnp.where(impossible, 0, peak))

        sizes = fusion_barrier(lambda logs: jnp.exp(shifted(logs)), logs)
        total = sizes.sum()
        normalised, ess = sizes * (1 / total), total**2 / (sizes**2).sum()
        return cls(shifted(logs) - jnp.log(total), normalised, ess), peak + jnp.log(total)
