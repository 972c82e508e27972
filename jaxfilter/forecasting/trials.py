"""What `jf.auto` tries on a series: each set of seasons, with logarithms and without."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.core import checks
from jaxfilter.core.labels import is_dated
from jaxfilter.core.timeline import read_dates
from jaxfilter.families.options import read_season
from jaxfilter.forecasting import candidates, seasons
from jaxfilter.forecasting.combining import Trial, unit_of
from jaxfilter.forecasting.histories import History
from jaxfilter.forecasting.seasons import Seasons
from jaxfilter.labelled.arranging import time_text

MOST_REGRESSORS = 50
MOST_SEASONS = 3
# The most recent rows that are used, or this many of the longest season if that is more.
WINDOW, _WINDOW_PERIODS = 4000, 4


class Options(NamedTuple):
    seasonal: Seasons | None  # None leaves them to be found
    log: bool | None

    @classmethod
    def read(cls, seasonal: Any, log: Any) -> "Options":
        log = None if log is None else checks.flag("log", log)
        if isinstance(seasonal, str):
            is_auto = checks.one_of("seasonal", seasonal, ["auto", "none"]) == "auto"
            return cls(None if is_auto else (), log)
        given = [seasonal] if seasonal is None or isinstance(seasonal, numbers.Real) else seasonal
        periods = {read_season(x, None)["seasonal"] for x in given if x != 1} - {None}
        checks.whole_number("the number of seasons", len(periods), 0, MOST_SEASONS)
        return cls(tuple(sorted(periods)), log)


def possible_seasons(history: History, options: Options) -> list[Seasons]:
    """The sets of periods to compare."""
    if options.seasonal is not None:
        return [tuple(x for x in options.seasonal if x < len(history.y))]
    if history.season is None and not is_dated(history.labels.rows):
        return [(x,) for x in seasons.proposed(history.y[-WINDOW:, 0])] or [()]
    return seasons.subsets(calendar_seasons(history))


def calendar_seasons(history: History) -> Seasons:
    rows = history.labels.rows
    if history.season is None or len(rows) < 2:
        return ()
    is_within_a_day = is_dated(rows) and _within_a_day(rows)
    return seasons.of_calendar(history.season, is_within_a_day, len(rows))


def require_positive(y: np.ndarray, rows: Any, why: str) -> None:
    for at in np.flatnonzero((y <= 0).any(1))[:1]:
        raise ValueError(f"{why}, but the value at {time_text(rows[at])} is {np.nanmin(y[at]):g}")


def _within_a_day(rows: Any) -> bool:
    return bool(np.diff(read_dates("y", rows[:8])).min() < np.timedelta64(20, "h"))


def trials_of(history: History, options: Options) -> list[Trial]:
    checks.whole_number(
        "the number of regressors", len(history.regressor_names), 0, MOST_REGRESSORS
    )
    choices = [()] if history.is_constant else possible_seasons(history, options)
    longest = max((x for periods in choices for x in periods), default=0)
    end = np.flatnonzero(~np.isnan(history.y))[-1] + 1
    first = max(end - max(WINDOW, int(_WINDOW_PERIODS * longest)), 0)
    y = history.y[first:, 0]
    if options.log:
        require_positive(history.y[first:], history.labels.rows[first:], "log=True needs y above 0")
    may_log = np.nanmin(y) > 0 and not history.is_constant
    logs = (False, True)[: 1 + may_log] if options.log is None else (options.log,)
    X, unit = rows_of(history.regressors, first, len(y)), unit_of(y)
    return [Trial(y, X, x, log, unit, candidates.grid(bool(x))) for x in choices for log in logs]


def rows_of(regressors: np.ndarray | None, first: int, count: int) -> np.ndarray:
    return np.zeros((count, 0)) if regressors is None else regressors[first : first + count]
