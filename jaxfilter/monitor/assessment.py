"""What a monitor says of a row."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.pytree import Module


class Assessment(Module):
    """From that row and those before it. Only the paper's method gives the last three."""

    alarm: Bool[Array, "*T"]
    change_index: Int[Array, "*T"]  # -1 without an alarm
    change_probability: Float[Array, "*T"]
    outlier_probability: Float[Array, "*T"]
    level: Float[Array, "*T"]
    level_std: Float[Array, "*T"]  # inf until the monitor has warmed up
    noise_var: Float[Array, "*T"] | None
    discount: Float[Array, "*T"] | None
    change_posterior: Float[Array, "*T window"] | None  # that it began 0, 1, ... rows ago


def assessed(
    alarm: Array, row: Array, change: Array, outlier: Array, level: Array, *more: Array
) -> Assessment:
    """`row` is where the change began, and `level` a mean and a deviation."""
    began = jnp.where(alarm, row, -1)
    return Assessment(alarm, began, change, outlier, level[0], level[1], *(more or [None] * 3))
