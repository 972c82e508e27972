"""The sums that a Kalman likelihood is made of."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.linalg import LogProduct, Sum
from jaxfilter.methods.kalman.forward import Innovation
from jaxfilter.methods.kalman.system import Components, each


class Tally(NamedTuple):
    readings: Float[Array, ""]
    determinant: LogProduct
    squares: Sum

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero = jnp.zeros((), dtype)
        return cls(zero, LogProduct(zero + 1, zero), Sum.of(zero))

    def emptied(self) -> "Tally":
        return Tally.empty(self.readings.dtype)

    def plus_rows(self, rows: "Tally") -> "Tally":
        mantissa, exponent = self.determinant
        determinant = LogProduct(mantissa, exponent + rows.determinant.log().sum() / jnp.log(2.0))
        squares = self.squares.plus(rows.squares.value.sum())
        return Tally(self.readings + rows.readings.sum(), determinant, squares)

    def plus_repeats(self, row: "Tally", count: Array, squares: Float[Array, ""]) -> "Tally":
        """Add `count` rows with the variances of `row`, whose squares sum to `squares`."""
        mantissa, exponent = self.determinant
        powers = jnp.where(count > 0, count * row.determinant.log() / jnp.log(2.0), 0)
        determinant = LogProduct(mantissa, exponent + powers)
        return Tally(self.readings + count * row.readings, determinant, self.squares.plus(squares))

    def add(self, innovations: Components, counts: ArrayLike = True) -> "Tally":
        def add_one(tally: Tally, new: Innovation) -> tuple[Tally, None]:
            variance = jnp.where(new.variance > 0, new.variance, jnp.nan)
            return Tally(
                tally.readings + (new.precision > 0).astype(variance.dtype),
                tally.determinant.times(variance),
                tally.squares.plus(new.square),
            ), None

        added = each(add_one, self, innovations)[0]
        return (
            added
            if counts is True
            else jax.tree.map(functools.partial(jnp.where, counts), added, self)
        )

    def scale(self, concentrate: bool) -> Float[Array, ""]:
        """The σ² that multiplies every covariance: 1, or the one that maximises the likelihood."""
        if not concentrate:
            return jnp.ones_like(self.readings)
        return jnp.where(self.readings > 0, self.squares.value / jnp.maximum(self.readings, 1), 1)

    def log_likelihood(self, concentrate: bool = False) -> Float[Array, ""]:
        scale = self.scale(concentrate)
        log_determinant = self.determinant.log() + self.readings * jnp.log(2 * jnp.pi * scale)
        return -(log_determinant + self.squares.value / scale) / 2
