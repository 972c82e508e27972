"""Quick looks at a series for what a model plainly lacks. They compile nothing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfilter.forecasting import seasons

Series = Float[np.ndarray, " T"]

# In log-likelihood. Below this, a change would not clearly do better.
_CLEAR = 10.0
_FEWEST = 20


def favours_logs(y: Series, period: float | None) -> bool:
    """Whether the changes, net of the season's, are of a steadier size in logarithms."""
    if np.sum(~np.isnan(y)) < _FEWEST or not np.nanmin(y) > 0:
        return False
    logs = np.log(y) - np.nanmean(np.log(y))

    def score(x: Series) -> float:
        spread = _spread_of_changes(x, round(period or 1))
        return -np.sum(~np.isnan(x)) * np.log(spread) if spread > 1e-9 else np.nan

    return bool(score(logs) - score(np.exp(logs)) > _CLEAR)


def has_drift(y: Series, period: float | None) -> bool:
    """Whether the changes over a period have a mean, by a t test on those that do not overlap."""
    lag = round(period or 1)
    changes = np.diff(y[::-lag])
    changes = changes[~np.isnan(changes)]
    if len(changes) < 8 or not np.ptp(changes) + abs(changes[0]):
        return False
    return bool(len(changes) * changes.mean() ** 2 > 2 * _CLEAR * changes.var(ddof=1))


def lacking_season(y: Series, periods: Sequence[float], possible: Sequence[float]) -> float | None:
    """A season that stands out beside the `periods`: one of the `possible`, if any are given."""
    times, seen = np.arange(len(y)), ~np.isnan(y)
    if seen.sum() < _FEWEST:
        return None
    waves = [k / x for x in periods for k in range(1, min(int(x // 2), 30) + 1)]
    angles = 2 * np.pi * np.outer(times, waves)
    X = np.column_stack([np.ones(len(y)), times / len(y), np.cos(angles), np.sin(angles)])
    rest = y - X @ np.linalg.lstsq(X[seen], y[seen])[0]
    if np.nanstd(rest) <= 1e-9 * np.nanstd(y):
        return None
    others = [
        x
        for x in possible or seasons.proposed(rest)[:1]
        if not any(abs(1 / x - wave) < 0.02 / x for wave in waves)
    ]
    gains = seasons.strengths(rest, np.array(others)) if others else np.zeros(1)
    return others[gains.argmax()] if gains.max() > 3 * _CLEAR else None


def _spread_of_changes(x: Series, period: int) -> float:
    """Less the mean of their season, or less the change a period before, whichever leaves less."""
    changes = np.diff(x)
    times = np.flatnonzero(~np.isnan(changes))
    if len(times) < max(_FEWEST, 3 * period):
        return 0
    phases, seen = times % period, changes[times]
    means = np.bincount(phases, seen)[phases] / np.bincount(phases)[phases]
    again = changes[period:] - changes[:-period]
    fixed = (seen - means).std(ddof=period)
    return float(min(fixed, np.nanstd(again)) if np.isfinite(again).sum() >= _FEWEST else fixed)
