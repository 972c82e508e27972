"""Tests of standardised one-step errors, which are independent N(0, 1) if the model is right."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_FEWEST = 8


class _Pair(NamedTuple):
    statistic: float
    p_value: float


class Test(_Pair):
    """It unpacks as a pair. A test of autocorrelations also says how many `lags` it took."""

    lags: int | None = None


def autocorrelations(residuals: Float[np.ndarray, " T"], lags: int) -> Float[np.ndarray, " lags"]:
    """From lag 1 on. Gaps keep their place."""
    centred = np.nan_to_num(residuals - np.nanmean(residuals))
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def diagnose(residuals: Float[np.ndarray, " T"], lags: int, fitted: int) -> dict[str, Test]:
    """NaN marks a time step with no residual. `fitted` degrees of freedom are lost to the fit."""
    seen = residuals[~np.isnan(residuals)]
    if len(seen) < _FEWEST or np.ptp(seen) == 0:
        return {}
    lags = min(lags, len(seen) // 2)
    return {
        "ljung_box": _ljung_box(residuals, lags, max(lags - fitted, 1)),
        "jarque_bera": _jarque_bera(seen),
        "heteroskedasticity": _variance_ratio(seen),
    }


def _ljung_box(residuals: Float[np.ndarray, " T"], lags: int, freedom: int) -> Test:
    """Each lag is weighted by the pairs that it has."""
    present = ~np.isnan(residuals)
    count, pairs = present.sum(), [np.sum(present[k:] & present[:-k]) for k in range(1, lags + 1)]
    squares = autocorrelations(residuals, lags) ** 2 / np.maximum(pairs, 1)
    statistic = float(count * (count + 2) * squares.sum())
    test = Test(statistic, float(scipy.special.chdtrc(freedom, statistic)))
    test.lags = lags
    return test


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
