"""Tests of standardised one-step errors, which are independent N(0, 1) if the model is right."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxfilter.core.checks import whole_number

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


def tests_of(fit: Any, residuals: Float[np.ndarray, "T n"], lags: int | None) -> dict[str, Test]:
    """Those of each series, with the lags and the degrees of freedom that suit the fit."""
    usual, fitted = fit.family.ljung_box_lags() if fit.family else (10, None)
    series, is_gaussian = residuals.shape[1], fit.method.gaussian
    if fitted is None:  # a scale costs none
        fitted = max(fit.free_parameters // series - is_gaussian, 0)
    lags = max(usual, fitted + 3) if lags is None else whole_number("lags", lags)
    return {
        name + (f"[{at}]" if series > 1 else ""): test
        for at, column in enumerate(residuals.T)
        for name, test in diagnose(column, lags, fitted).items()
        if is_gaussian or name != "jarque_bera"
    }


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
