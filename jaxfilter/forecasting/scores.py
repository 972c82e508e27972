"""The errors of forecasts, and the seasonal naive forecast that they are held against."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "cases steps"]

# The CRPS is twice the mean of the quantile loss over these.
LEVELS = tuple(((np.arange(200) + 0.5) / 200).tolist())


def seasonal_naive(y: Float[np.ndarray, " T"], period: int, steps: int) -> tuple[np.ndarray, ...]:
    """The last value of the same season, its deviation as a seasonal walk, and the unit of MASE.

    With no two values a period apart, the period is 1.
    """
    changes = y[period:] - y[:-period]
    changes = changes[~np.isnan(changes)]
    if not changes.size and period > 1:
        return seasonal_naive(y, 1, steps)
    seen, future = np.flatnonzero(~np.isnan(y)), len(y) + np.arange(steps)
    last = np.full(period, seen[-1])
    last[seen % period] = seen
    source = last[future % period]
    unit, square = (np.abs(changes).mean(), (changes**2).mean()) if changes.size else (np.nan,) * 2
    return y[source], np.sqrt(square * np.ceil((future - source) / period)), np.full(steps, unit)


def errors(
    actual: Rows, mean: Rows, quantile: Callable[[float], Rows], unit: Rows, coverage: float
) -> dict[str, Rows]:
    """The term that each forecast adds to each score. It is NaN if there is no value to compare."""
    miss, size = np.abs(actual - mean), np.abs(actual) + np.abs(mean)
    lower, upper = quantile((1 - coverage) / 2), quantile((1 + coverage) / 2)
    loss = np.zeros_like(miss)
    for level in LEVELS:
        excess = actual - quantile(level)
        loss += excess * (level - (excess < 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "MASE": np.where(unit > 0, miss / unit, np.nan),
            "sMAPE": np.where(size == 0, 0, 200 * miss / size),
            "CRPS": 2 * loss / len(LEVELS),
            "coverage": np.where(
                np.isnan(miss + lower), np.nan, (lower <= actual) & (actual <= upper)
            ),
        }
