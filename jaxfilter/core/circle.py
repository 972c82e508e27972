"""Values of which some are circular. A period of 0 marks a linear one, and None marks all so."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core import linalg

Periods = Float[Array, "..."] | None


def turns(x: Array, periods: Periods) -> ArrayLike:
    """The whole periods in `x`, without which it lies within half a period of 0."""
    if periods is None:
        return 0
    return lax.stop_gradient(periods * jnp.round(x * linalg.reciprocal(periods, periods > 0)))


def nearest(x: Array, centre: ArrayLike, periods: Periods) -> Array:
    """The copy of `x` that is nearest to `centre`."""
    return x if periods is None else x - turns(x - centre, periods)


def gathered(points: Float[Array, "n d"], weights: ArrayLike, periods: Periods) -> Array:
    """The copies of the points that are nearest to their circular mean."""
    if periods is None:
        return points
    angles = lax.stop_gradient(2 * math.pi * points * linalg.reciprocal(periods, periods > 0))
    sine, cosine = (jnp.nansum(weights * f(angles).T, 1) for f in (jnp.sin, jnp.cos))
    return nearest(points, jnp.arctan2(sine, cosine) * periods / (2 * math.pi), periods)
