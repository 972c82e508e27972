"""An online seasonal adjustment, which comes before either method.

Each value is compared with the mean of the cycle centred on it. The season at a phase is the median
of those differences over the last few cycles.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.monitor.constants import CYCLES, LEAST_CYCLES


class Season(NamedTuple):
    """All are by phase, and NaN where nothing is known."""

    last: Float[Array, " period"]
    differences: Float[Array, "period cycles"]
    pattern: Float[Array, " period"]

    @classmethod
    def unknown(cls, period: int, dtype: Any) -> "Season":
        return cls(
            *(jnp.full(shape, jnp.nan, dtype) for shape in (period, (period, CYCLES), period))
        )

    def adjusted(self, y: Array, row: Int[Array, ""]) -> tuple["Season", Float[Array, ""]]:
        """`y` less its season, which is NaN until that is known."""
        period = len(self.last)
        phase, middle = row % period, (row - period // 2) % period
        last, known = self.last.at[phase].set(y), jnp.nan_to_num(self.pattern)
        # With the season taken out, a missing value does not bias the mean.
        difference = jnp.nanmean(last[middle] - last + known) - known.mean()
        is_usable = jnp.isfinite(difference) & (row >= period - 1)
        past = self.differences[middle]
        past = jnp.where(is_usable, jnp.append(past[1:], difference), past)
        median = jnp.where(jnp.isnan(past[-LEAST_CYCLES]), jnp.nan, jnp.nanmedian(past))
        after = Season(
            last, self.differences.at[middle].set(past), self.pattern.at[middle].set(median)
        )
        return after, y - self.pattern[phase]
