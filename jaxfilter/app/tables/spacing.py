"""Working out the step between sorted times, and the natural cycle that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
_DAYS_PER_YEAR = 365.25
# Fractional times are rounded when written: 1949.083 stands for a twelfth of a year.
_ROUNDING_PER_STEP = 0.02


@dataclass(frozen=True)
class Spacing:
    """A grid that starts at the first time."""

    step: str
    season: float | None
    # Where each time lies, counted in steps: whole numbers if the times are regular.
    positions: np.ndarray
    # The times at given whole positions.
    times_at: Callable[[np.ndarray], pd.Index]

    @property
    def uneven(self) -> np.ndarray:
        """Mark each gap that is not a whole number of steps."""
        gaps = np.diff(self.positions)
        return (gaps % 1 != 0) | (gaps == 0)


def find_spacing(times: pd.Index) -> Spacing:
    """Return the grid that best fits sorted, distinct times."""
    if isinstance(times, pd.DatetimeIndex):
        return _by_months(times) or _by_business_days(times) or _by_duration(times)
    values = times.to_numpy()
    if values.dtype.kind == "f":
        return _by_fractions(values)
    step = _usual_gap(values)
    positions = (values - values[0]) / step
    return Spacing(str(step), None, positions, lambda at: pd.Index(values[0] + step * at))


def _usual_gap(values: np.ndarray) -> int:
    gaps, counts = np.unique(np.diff(values), return_counts=True)
    if len(gaps) == 0:
        return 1
    # The smallest gap is the step unless it is rare, as a stray time in a regular file makes it.
    is_common = counts[0] >= 0.2 * counts.sum() and not (gaps % gaps[0]).any()
    return int(gaps[0] if is_common else gaps[counts.argmax()])


def _by_months(times: pd.DatetimeIndex) -> Spacing | None:
    months = (12 * times.year + times.month).to_numpy("int64")
    clock = times - times.normalize()
    if len(times) < 2 or clock.nunique() > 1:
        return None
    days, days_left = times.day.to_numpy(), (times.days_in_month - times.day).to_numpy()
    usual_day = int(np.median(days))
    at_end = (days_left == 0).mean() > 0.5
    exact = days_left == 0 if at_end else days == np.minimum(usual_day, times.days_in_month)
    # The first or last working day of a month wanders by a few days; four-weekly dates drift.
    wanders = min(np.ptp(days), np.ptp(days_left)) <= 4 and len(set(np.diff(times))) > 1
    distinct = np.diff(months).all()
    if not (exact.mean() > 0.7 or (wanders and distinct)) or months[0] == months[-1]:
        return None
    step = _usual_gap(np.unique(months))
    day = 31 if at_end else usual_day
    # A date far from the usual day of the month lies between two steps.
    strays = np.zeros(len(times)) if wanders else np.where(exact | (abs(days - day) <= 4), 0, 0.5)

    def times_at(at: np.ndarray) -> pd.Index:
        month = times[:1].to_numpy().astype("datetime64[M]") + step * at
        starts = pd.DatetimeIndex(month.astype("datetime64[s]"))
        into_month = np.minimum(day, starts.days_in_month) - 1
        return starts + into_month.to_numpy().astype("timedelta64[D]") + clock[0]

    label = {1: "a month", 3: "a quarter", 12: "a year"}.get(step, f"{step} months")
    positions = (months - months[0] + strays) / step
    return Spacing(label, 12 / step if step <= 6 else None, positions, times_at)


def _by_business_days(times: pd.DatetimeIndex) -> Spacing | None:
    clock = times - times.normalize()
    days = times.to_numpy().astype("datetime64[D]")
    if clock.nunique() > 1 or not np.is_busday(days).all():
        return None
    positions = np.busday_count(days[0], days)
    skips_a_weekend = positions[-1] < (days[-1] - days[0]).astype(int)
    if not skips_a_weekend or _usual_gap(positions) != 1:
        return None

    def times_at(at: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(np.busday_offset(days[0], at).astype("datetime64[s]")) + clock[0]

    return Spacing("a business day", 5.0, positions.astype(float), times_at)


def _by_duration(times: pd.DatetimeIndex) -> Spacing:
    ticks = times.to_numpy().view("int64")
    gap = _usual_gap(ticks) if len(times) > 1 else _DAY // pd.Timedelta(1, times.unit)
    step = np.timedelta64(gap, times.unit)
    days = step / np.timedelta64(1, "D")
    season = None
    if len(times) > 1 and days == 1:
        season = 7.0
    elif 1 / 1440 <= days <= 0.5:
        season = float(np.timedelta64(1, "D") / step)
    elif 7 <= days <= _DAYS_PER_YEAR / 2:
        season = float(_DAYS_PER_YEAR / days)
    label = str(pd.Timedelta(step)).removeprefix("0 days ").removesuffix(" 00:00:00")
    start = times.to_numpy()[0]
    positions = (ticks - ticks[0]) / gap
    return Spacing(label, season, positions, lambda at: pd.DatetimeIndex(start + step * at))


def _by_fractions(values: np.ndarray) -> Spacing:
    gaps = np.diff(values)
    step = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
    single = np.round(gaps / step) == 1
    step = float(gaps[single].mean()) if single.any() else step
    steps = gaps / step
    steps = np.where(abs(steps - steps.round()) < _ROUNDING_PER_STEP, steps.round(), steps)
    positions = np.concatenate([[0.0], steps.cumsum()])
    return Spacing(f"{step:g}", None, positions, lambda at: pd.Index(values[0] + step * at))
