"""How far the state moves in one step, from trial draws. It decides what a grid can resolve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.models.state_space import StateSpace

_DRAWS, _STATES = 512, 9


class StepSizes(NamedTuple):
    """For each of a few states: the median move, and the median and 99% distances from that."""

    drift: Float[Array, " states"]
    typical: Float[Array, " states"]
    far: Float[Array, " states"]

    @classmethod
    def of(cls, model: StateSpace, bounds: Float[Array, " 2"]) -> "StepSizes":
        model, bounds = lax.stop_gradient((model, bounds))
        xs = jnp.linspace(bounds[0], bounds[1], _STATES, dtype=model.dtype)[:, None]
        noises = model.sample_noise(jax.random.key(0), _DRAWS)
        from_one = jax.vmap(model.move, (None, 0, None))
        moves = jnp.sort(jax.vmap(from_one, (0, None, None))(xs, noises, jnp.int32(0))[..., 0] - xs)
        low, quarter, middle, three_quarters, high = (
            moves[:, int(share * _DRAWS)] for share in (0.005, 0.25, 0.5, 0.75, 0.995)
        )
        return cls(middle, (three_quarters - quarter) / 2, (high - low) / 2)

    @property
    def heavy_tailed(self) -> Bool[Array, ""]:
        return jnp.mean(self.far > 12 * self.typical) > 0.5

    def lost_in(self, width: Float[Array, ""], by_density: bool) -> Bool[Array, ""]:
        """A move of under half a cell never happens. That is harmless only between large jumps."""
        narrow = jnp.mean(self.typical < 0.6 * width) > 0.5
        drifts = jnp.any(jnp.abs(self.drift) > 0.01 * width + 0.4 * self.typical)
        return narrow & (~self.heavy_tailed | drifts | by_density)
