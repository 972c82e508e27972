"""The window of change filters, and the posterior of the change (§3, §4.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.core.pytree import choose
from jaxfilter.monitor import constants as c
from jaxfilter.monitor.filters import LEVEL, Filters, wide_density
from jaxfilter.monitor.tuning import Learnt

STRIDE = int(c.STRIDES.max())
SPAN = c.WINDOW * STRIDE  # the age of the oldest change
_STRIDES = np.repeat(c.STRIDES, c.WINDOW).astype(np.int32)
# The reading of the clock at which each filter first starts.
_STARTS = _STRIDES * np.tile(np.arange(c.WINDOW, dtype=np.int32), len(c.HAZARDS))
# A slope costs one value to learn, or a short burst would pass for a turn that began before it.
_SPENT = np.repeat(np.arange(len(c.HAZARDS)) > 0, c.WINDOW).astype(np.int32)


class Changes(NamedTuple):
    """One ring of filters for each kind of change. A new filter takes the oldest one's place."""

    filters: Filters
    odds: Float[Array, " filters"]  # against no change
    began: Int[Array, " filters"]  # rows
    learnt: Float[Array, "window 2 K"]  # by the no-change filters, at every `STRIDE`th value
    clock: Int[Array, ""]  # counts values, and wraps at `SPAN`
    burst: Float[Array, ""]  # the longest recent run of values that left the level and came back

    @classmethod
    def none(cls, any_filter: Filters, learnt: Learnt, row: Array) -> "Changes":
        odds, zero = jnp.zeros(len(_STARTS), learnt.dtype), jnp.zeros((), learnt.dtype)
        filters = jax.tree.map(lambda x: x[..., None] + odds, any_filter)
        began, kept = jnp.full(odds.shape, row), jnp.tile(learnt, (c.WINDOW, 1, 1))
        return cls(filters, odds, began, kept, jnp.int32(SPAN - 1), zero)

    @property
    def ages(self) -> Int[Array, " filters"]:
        return (self.clock - _STARTS) % (c.WINDOW * _STRIDES) + 1

    @property
    def lasting(self) -> Float[Array, " filters"]:
        """The odds of the changes that are old enough, and that the last value bears out."""
        is_old = jnp.clip(2 * self.burst + 1, c.LEAST_AGE, c.LONGEST_BURST) <= self.ages - _SPENT
        return self.odds * is_old * (1 - self.filters.outlier)

    @property
    def likeliest(self) -> tuple[Int[Array, ""], Learnt]:
        """The row in which it began, and what had been learnt by then."""
        # Rings with one stride start their filters together.
        together = (c.STRIDES[:, None] == c.STRIDES)[..., None]
        at = jnp.argmax((together * self.lasting.reshape(-1, c.WINDOW)).sum(1))
        return self.began[at], self.learnt[(self.clock + 1 - self.ages[at]) % SPAN // STRIDE]

    def outlier_probability(self, if_steady: Array) -> Float[Array, ""]:
        """For the last value, leaving aside that a change may have begun with it."""
        odds = self.odds * (self.ages > 1)
        return (if_steady + (odds * self.filters.outlier).sum()) / (1 + odds.sum())

    def opened(
        self, parent: Filters, y: Array, elapsed: Array, floor: Array, hazard: Array
    ) -> tuple["Changes", Float[Array, " filters"]]:
        """With `y` taken in, and new filters begun from `parent`; and each one's density of `y`."""
        # A fall in the noise is no change, so none may learn of one sooner than the parent does.
        least = jnp.minimum(self.filters.scale, parent.scale)
        filters, density = self.filters.predicted(elapsed).updated(y, jnp.maximum(least, floor))
        shares = jnp.asarray(c.HAZARDS * c.STRIDES, y.dtype)
        born = _new_filters(parent, y, elapsed, floor), hazard * shares
        born = jax.tree.map(lambda x: jnp.repeat(x.astype(y.dtype), c.WINDOW, -1), born)
        later = self._replace(clock=(self.clock + 1) % SPAN)
        (filters, density), odds = choose(later.ages == 1, born, ((filters, density), self.odds))
        return later._replace(filters=filters, odds=odds), density

    def dated(self, row: Array, learnt: Learnt) -> "Changes":
        is_due = self.clock == STRIDE * np.arange(c.WINDOW, dtype=np.int32)
        return self._replace(
            began=jnp.where(self.ages == 1, row, self.began),
            learnt=jnp.where(is_due[:, None, None], learnt, self.learnt),
        )

    def weighed(self, ratios: Float[Array, " filters"], steady_outlier: Array) -> "Changes":
        """By each one's density over that of no change."""
        # A value that is back at the old level shows that the change was only a burst.
        refuted = (self.filters.outlier > c.REPORTED) & (steady_outlier < c.REPORTED)
        believed = self.odds > jnp.maximum(self.odds.max() / 2, 1)
        length = ((self.ages - 1) * refuted * believed).max()
        burst = jnp.maximum(self.burst * (1 - 1 / c.BURST_MEMORY), length)
        odds = jnp.minimum(self.odds * ~refuted * ratios, jnp.finfo(ratios.dtype).max ** 0.5)
        return self._replace(odds=odds, burst=burst)


def _new_filters(
    steady: Filters, y: Array, elapsed: Array, floor: Array
) -> tuple[Filters, Float[Array, " kinds"]]:
    error, variance = steady.surprise(y)
    steady = steady._replace(dynamics=steady.dynamics._replace(leaps=jnp.zeros_like(y)))
    per_interval = 1 / jnp.maximum(elapsed, 1)
    (gentle, slight), (sharp, strong) = (
        steady.widened([1, per_interval, 0], size**2 * variance).updated(y, floor)
        for size in (c.GENTLE, c.SHARP)
    )
    gain, zero = jnp.eye(3, dtype=y.dtype)[LEVEL], jnp.zeros_like(y)
    jumped = steady._replace(
        mean=steady.mean + gain * error, cov=steady.explained(gain), outlier=zero, wildness=zero
    )
    square = jnp.minimum(error**2, c.STEEPEST**2 * variance)
    scale = jnp.maximum(steady.scale, square / c.WIDE**2)
    fresh = jumped._replace(scale=scale, freedom=zero + c.LEAST_FREEDOM)
    fresh = fresh.widened([1, 0, 0], scale - steady.scale)
    fresh = fresh.widened([0, per_interval, 0], jnp.maximum(square, c.STEEP**2 * variance))
    filters = jax.tree.map(lambda *kinds: jnp.stack(kinds, -1), jumped, gentle, sharp, fresh)
    wide = wide_density(error, variance)
    return filters, jnp.stack([wide, slight, strong, wide])
