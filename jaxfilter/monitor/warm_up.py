"""The start from the data (§4.6). It uses medians, so that an early glitch does no harm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.core.pytree import choose
from jaxfilter.monitor.constants import FIRST_VALUES, LONGEST_GAP
from jaxfilter.monitor.filters import Trend

_NOISE_PER_MEDIAN_STEP = 1.048  # 1 / (√2 Φ⁻¹(3/4))


class Units(NamedTuple):
    origin: Float[Array, ""]
    size: Float[Array, ""]
    interval: Float[Array, ""]

    def standardised(self, y: Array) -> Array:
        reach = jnp.finfo(y.dtype).max ** 0.2  # so that no power of a wild value overflows
        return jnp.clip((y - self.origin) / self.size, -reach, reach)

    def intervals(self, elapsed: Array) -> Array:
        return jnp.minimum(elapsed / self.interval, LONGEST_GAP)

    def restored(self, level: Float[Array, "2"]) -> Float[Array, "2"]:
        """A standardised mean and deviation, in the data's units."""
        return (self.size * level).at[0].add(self.origin)


class Recent(NamedTuple):
    """The last values that were no repeats, oldest first, with the time before each."""

    values: Float[Array, " values"]
    intervals: Float[Array, " values"]
    seen: Float[Array, ""]  # up to FIRST_VALUES
    resolution: Float[Array, ""]  # the least step so far, or 0 if none

    @classmethod
    def empty(cls, dtype: Any) -> "Recent":
        return cls(*np.zeros((2, FIRST_VALUES), dtype), *np.zeros(2, dtype))

    @property
    def is_enough(self) -> Array:
        return self.seen >= FIRST_VALUES

    def including(self, y: Array, elapsed: Array) -> "Recent":
        step = jnp.abs(y - self.values[-1]) * (self.seen > 0)
        finer = (step > 0) & ((step < self.resolution) | (self.resolution == 0))
        after = Recent(
            jnp.append(self.values[1:], y),
            jnp.append(self.intervals[1:], elapsed),
            jnp.minimum(self.seen + 1, FIRST_VALUES),
            jnp.where(finer, step, self.resolution),
        )
        return choose((step > 0) | (self.seen == 0), after, self)

    def start(self) -> tuple[Units, Trend, Float[Array, ""]]:
        """The units from now on, and in them a trend and the variance of the noise."""
        steps, intervals = jnp.diff(self.values), self.intervals[1:]
        interval = usual_interval(intervals)
        rates = steps * linalg.reciprocal(intervals / interval, intervals > 0)
        slope = _median(rates)
        # One of the deviations is 0 by construction, so the median of the others is one further up.
        spread = _ranked(jnp.abs(steps - slope * intervals / interval), FIRST_VALUES // 2)
        spread *= _NOISE_PER_MEDIAN_STEP
        size = jnp.maximum(spread, self.resolution) + (self.resolution == 0)
        ago = jnp.array([intervals[-2:].sum(), intervals[-1], 0]) / interval
        units = Units(_median(self.values[-3:] + slope * ago), size, interval)
        mean, cov = jnp.array([0, slope / size]), jnp.diag(jnp.array([2, 0.5], size.dtype))
        return units, Trend(mean, cov), (spread / size) ** 2


def usual_interval(intervals: Float[Array, " n"]) -> Float[Array, ""]:
    median = _median(intervals)
    return jnp.where(median > 0, median, intervals.max() + (intervals.max() == 0))


def _median(values: Float[Array, " n"]) -> Float[Array, ""]:
    return _ranked(values, len(values) // 2)


def _ranked(values: Float[Array, " n"], rank: int) -> Float[Array, ""]:
    """By counting, which for a few values is far quicker than a sort."""
    return jnp.where((values[:, None] >= values).sum(1) > rank, values, jnp.inf).min()
