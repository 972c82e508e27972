"""The window of change filters, and the posterior of the change (§3, §4.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.monitor.filters import LEVEL, OUTLIER_FLAG, Dynamics, Filters, wide_density

WINDOW = 32
# A change must outlast the recent bursts of garbage twice over, and always last this many values.
_LEAST_AGE, _MOST_AGE, _BURST_MEMORY = 4, 24, 1000
# Each row starts three filters: for a jump, a gentle change of slope, and both with any slope.
_KINDS = np.array([0.4, 0.4, 0.2])
# Standard deviations of a new slope, in predicted standard deviations for each usual interval.
_GENTLE, _STEEP, _STEEPEST = 0.25, 2.0, 300.0
_SIZE = WINDOW * len(_KINDS)
_AGES = 1 + np.arange(_SIZE, dtype=np.int32) // len(_KINDS)


class Outset(NamedTuple):
    """How things stood in the row where a change may have begun."""

    row: Int[Array, "*window"]
    expected: Float[Array, "*window"]
    learnt: Float[Array, "*window 2 K"]


class Changes(NamedTuple):
    """The filters come in threes, from the newest to the oldest.

    Each keeps the variances from before it began, which its own change has not inflated.
    """

    filters: Filters
    dynamics: Dynamics
    odds: Float[Array, " filters"]  # against no change
    outsets: Outset
    burst: Float[Array, ""]  # the longest recent run of values that left the level and came back

    @classmethod
    def none(cls, start: Filters, outset: Outset, burst: Array) -> "Changes":
        odds = jnp.zeros(_SIZE, start.mean.dtype)
        unused = Dynamics(*[odds + 0.5] * 5)
        outsets = jax.tree.map(lambda x: jnp.broadcast_to(x, (WINDOW, *x.shape)), outset)
        return cls(start.repeated(_SIZE), unused, odds, outsets, burst)

    @property
    def lasting(self) -> Float[Array, " filters"]:
        """The odds of the changes that are old enough, and that the last value bears out."""
        is_old = jnp.clip(2 * self.burst + 1, _LEAST_AGE, _MOST_AGE) <= _AGES
        return self.odds * is_old * (1 - self.filters.outlier)

    @property
    def likeliest(self) -> Outset:
        at = jnp.argmax(self.lasting.reshape(WINDOW, -1).sum(1))
        return jax.tree.map(lambda x: x[at], self.outsets)

    def outlier_probability(self, if_steady: Array) -> Float[Array, ""]:
        """For the last value, leaving aside that a change may have begun with it."""
        odds = self.odds * (_AGES > 1)
        return (if_steady + (odds * self.filters.outlier).sum()) / (1 + odds.sum())

    def updated(
        self,
        y: Array,
        elapsed: Array,
        outset: Outset,
        steady: tuple[Filters, Dynamics],
        freedom: Array,
        hazard: Array,
        steady_density: Array,
        steady_outlier: Array,
    ) -> "Changes":
        """`steady` is the no-change filter, predicted for this row, that new ones start from."""
        predicted = self.filters.predicted(self.dynamics, elapsed)
        filters, density = predicted.updated(y, self.dynamics, freedom)
        parent, dynamics = steady
        born, first_density = _new_filters(parent, y, elapsed, dynamics, freedom)

        def shifted(old: Array, new: Array) -> Array:
            new = jnp.broadcast_to(new, (*old.shape[:-1], len(_KINDS)))
            return jnp.concatenate([new, old[..., : -len(_KINDS)]], -1)

        # A value that is back at the old level shows that the change was only a burst.
        refuted = (filters.outlier > OUTLIER_FLAG) & (steady_outlier < OUTLIER_FLAG)
        believed = self.odds > jnp.maximum(self.odds.max() / 2, 1)
        burst = jnp.maximum(
            self.burst * (1 - 1 / _BURST_MEMORY), (_AGES * refuted * believed).max()
        )
        odds = shifted(
            self.odds * ~refuted * density, hazard * _KINDS.astype(y.dtype) * first_density
        )
        odds = jnp.minimum(odds / steady_density, jnp.finfo(y.dtype).max ** 0.5)
        filters, dynamics = jax.tree.map(shifted, (filters, self.dynamics), (born, dynamics))
        outsets = jax.tree.map(
            lambda x, old: jnp.concatenate([x[None], old[:-1]]), outset, self.outsets
        )
        return Changes(filters, dynamics, odds, outsets, burst)


def _new_filters(
    steady: Filters, y: Array, elapsed: Array, dynamics: Dynamics, freedom: Array
) -> tuple[Filters, Float[Array, " 3"]]:
    error, variance = steady.surprise(y, dynamics.noise)
    per_interval = 1 / jnp.maximum(elapsed, 1)
    turning = steady.widened([1, per_interval, 0], _GENTLE**2 * variance)
    turned, density = turning.updated(y, dynamics, freedom)
    gain = jnp.eye(3, dtype=y.dtype)[LEVEL]
    cov = steady.explained(gain, dynamics.noise)
    jumped = Filters(steady.mean + gain * error, cov, 0 * y, 0 * y)
    steep = jnp.clip(error**2, _STEEP**2 * variance, _STEEPEST**2 * variance)
    both, wide = jumped.widened([0, per_interval, 0], steep), wide_density(error, variance)
    filters = jax.tree.map(lambda *kinds: jnp.stack(kinds, -1), jumped, turned, both)
    return filters, jnp.stack([wide, density, wide])
