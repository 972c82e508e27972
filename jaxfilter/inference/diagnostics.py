"""Tests of standardised one-step errors, which are independent N(0, 1) if the model is right."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_FEWEST = 8


class Test(NamedTuple):
    statistic: float
    p_value: float


def diagnose(residuals: Float[np.ndarray, " T"], lags: int, fitted: int) -> dict[str, Test]:
    """NaN marks a time step with no residual. `fitted` degrees of freedom are lost to the fit."""
    seen = residuals[~np.isnan(residuals)]
    if len(seen) < _FEWEST or np.ptp(seen) == 0:
        return {}
    lags = min(max(lags, fitted + 3), len(seen) // 2)
    return {
        "ljung_box": _ljung_box(residuals, lags, max(lags - fitted, 1)),
        "jarque_bera": _jarque_bera(seen),
        "heteroskedasticity": _variance_ratio(seen),
    }


def _ljung_box(residuals: Float[np.ndarray, " T"], lags: int, freedom: int) -> Test:
    """Gaps keep their place, and each lag is weighted by the pairs that it has."""
    present = ~np.isnan(residuals)
    centred, count = np.where(present, residuals - np.nanmean(residuals), 0), present.sum()
    statistic = 0.0
    for lag in range(1, lags + 1):
        correlation = centred[lag:] @ centred[:-lag] / (centred @ centred)
        pairs = np.sum(present[lag:] & present[:-lag])
        statistic += count * (count + 2) * correlation**2 / max(pairs, 1)
    return Test(float(statistic), float(scipy.special.chdtrc(freedom, statistic)))


def _jarque_bera(residuals: Float[np.ndarray, " T"]) -> Test:
    z = (residuals - residuals.mean()) / residuals.std()
    statistic = len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    return Test(float(statistic), float(scipy.special.chdtrc(2, statistic)))


def _variance_ratio(residuals: Float[np.ndarray, " T"]) -> Test:
    """The variance of the last third over that of the first, tested on both sides."""
    third = round(len(residuals) / 3)
    last, first = np.sum(residuals[-third:] ** 2), np.sum(residuals[:third] ** 2)
    ratio = last / first if first else np.inf
    below = scipy.special.fdtr(third, third, ratio)
    return Test(float(ratio), float(2 * min(below, 1 - below)))
