"""Working out the step between sorted times, and the natural cycle that goes with it.

The work is done in NumPy, since a panel asks this of thousands of short series.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_DAYS_PER_YEAR = 365.25
# Fractional times are rounded when written: 1949.083 stands for a twelfth of a year.
_ROUNDING_PER_STEP = 0.02
_MOST_DAYS_A_MONTH = 3


@dataclass(frozen=True)
class Spacing:
    """A grid that starts at the first time."""

    step: str
    season: float | None
    # Where each time lies, counted in steps: whole numbers if the times are regular.
    positions: np.ndarray
    # The times at given whole positions.
    times_at: Callable[[np.ndarray], pd.Index]
    # Whether the step is a length of time below a day, which a change of clocks does not alter.
    ignores_clocks: bool = False

    @property
    def uneven(self) -> np.ndarray:
        """Mark each gap that is not a whole number of steps."""
        gaps = np.diff(self.positions)
        return (gaps % 1 != 0) | (gaps == 0)

    @property
    def absent(self) -> int:
        """Count the places on the grid that no time takes."""
        return round(self.positions[-1]) + 1 - len(self.positions)


def find_spacing(times: pd.Index) -> Spacing:
    """Return the grid that best fits sorted, distinct times."""
    if isinstance(times, pd.PeriodIndex):
        return _of_periods(times)
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        return _of_zoned_dates(times)
    values = times.to_numpy()
    if values.dtype.kind == "M":
        return _of_dates(values)
    if values.dtype.kind == "m":
        return _by_duration(values)
    if values.dtype.kind == "f":
        return _by_fractions(values)
    values = values.astype("int64", copy=False)
    step = _usual_gap(values)
    positions = (values - values[0]) / step
    return Spacing(str(step), None, positions, lambda at: pd.Index(values[0] + step * at))


def _of_periods(periods: pd.PeriodIndex) -> Spacing:
    # A lone period has no gap to measure, but knows its own length.
    known = periods if len(periods) > 1 else periods.append(periods + 1)
    starts = _of_dates(known.to_timestamp().to_numpy())
    return replace(
        starts,
        positions=starts.positions[: len(periods)],
        times_at=lambda at: starts.times_at(at).to_period(periods.freq),
    )


def _of_zoned_dates(times: pd.DatetimeIndex) -> Spacing:
    """Step by the wall clock or by elapsed time, whichever fits better."""
    utc = _of_dates(times.tz_convert(None).to_numpy())
    elapsed = replace(
        utc, times_at=lambda at: utc.times_at(at).tz_localize("UTC").tz_convert(times.tz)
    )
    local = times.tz_localize(None)
    if not (local.is_unique and local.is_monotonic_increasing):
        return elapsed
    wall = _of_dates(local.to_numpy())

    def times_at(at: np.ndarray) -> pd.Index:
        return wall.times_at(at).tz_localize(times.tz, np.ones(len(at), bool), "shift_forward")

    by_clock = replace(wall, times_at=times_at)
    readings = (elapsed, by_clock) if wall.ignores_clocks else (by_clock, elapsed)
    return min(readings, key=lambda reading: (reading.uneven.sum(), reading.absent))


def _of_dates(times: np.ndarray) -> Spacing:
    days = times.astype("datetime64[D]")
    clock = times - days
    once_a_day = (clock == clock[0]).all()
    if once_a_day and (found := _by_months(days, clock[0]) or _by_business_days(days, clock[0])):
        return found
    plain = _by_duration(times)
    if not (plain.absent or plain.uneven.any()):
        return plain
    if once_a_day:
        return (plain.uneven.any() and _by_days_of_month(days, clock[0])) or plain
    return _by_opening_hours(days, clock, plain) or plain


def _usual_gap(values: np.ndarray) -> int:
    gaps, counts = np.unique(np.diff(values), return_counts=True)
    if len(gaps) == 0:
        return 1
    # The smallest gap is the step unless it is rare, as a stray time in a regular file makes it.
    is_common = counts[0] >= 0.2 * counts.sum() and not (gaps % gaps[0]).any()
    return int(gaps[0] if is_common else gaps[counts.argmax()])


def _month_and_day(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the months since 1970, the day of the month, and the days left in the month."""
    months = dates.astype("datetime64[M]")
    day, days_left = (
        (dates - months).astype("int64") + 1,
        (months + _MONTH - dates).astype("int64") - 1,
    )
    return months.astype("int64"), day, days_left


def _in_months(months: np.ndarray, day: np.ndarray | int, clock: np.timedelta64) -> pd.Index:
    """Return that day of each month, or the last day of a month that is too short."""
    starts = months.astype("datetime64[M]")
    dates = np.minimum(starts + (day - 1) * _DAY, starts + _MONTH - _DAY)
    return pd.DatetimeIndex(dates.astype("datetime64[s]")) + clock


def _by_months(dates: np.ndarray, clock: np.timedelta64) -> Spacing | None:
    months, days, days_left = _month_and_day(dates)
    if months[0] == months[-1]:
        return None
    usual_day = int(np.median(days))
    at_end = (days_left == 0).mean() > 0.5
    exact = days_left == 0 if at_end else days == np.minimum(usual_day, days + days_left)
    # The first or last working day of a month wanders by a few days; four-weekly dates drift.
    wanders = min(np.ptp(days), np.ptp(days_left)) <= 4 and np.diff(dates.view("int64"), 2).any()
    if not (exact.mean() > 0.7 or (wanders and np.diff(months).all())):
        return None
    step = _usual_gap(np.unique(months))
    day = 31 if at_end else usual_day
    # A date far from the usual day of the month lies between two steps.
    strays = 0 if wanders else np.where(exact | (abs(days - day) <= 4), 0, 0.5)
    return Spacing(
        {1: "a month", 3: "a quarter", 12: "a year"}.get(step, f"{step} months"),
        12 / step if step <= 6 else None,
        (months - months[0] + strays) / step,
        lambda at: _in_months(months[0] + step * at, day, clock),
    )


def _by_days_of_month(dates: np.ndarray, clock: np.timedelta64) -> Spacing | None:
    """Fit the same two or three days of every month, such as the 15th and the last."""
    months, days, days_left = _month_and_day(dates)
    # The end of a short month stands in for the 30th, if other months use that.
    latest = days[days_left > 0].max(initial=0)
    days = np.where(days_left > 0, days, latest if latest >= 28 else 31)
    slots, slot, counts = np.unique(days, return_inverse=True, return_counts=True)
    each = len(slots)
    if not 2 <= each <= _MOST_DAYS_A_MONTH or counts.min() < max(2, (np.ptp(months) + 1) / 2):
        return None
    places = each * months + slot

    def times_at(at: np.ndarray) -> pd.Index:
        month, within = np.divmod(places[0] + at, each)
        return _in_months(month, slots[within], clock)

    return Spacing(f"1/{each} of a month", 12.0 * each, (places - places[0]) * 1.0, times_at)


def _by_business_days(days: np.ndarray, clock: np.timedelta64) -> Spacing | None:
    if not np.is_busday(days).all():
        return None
    positions = np.busday_count(days[0], days)
    skips_a_weekend = positions[-1] < (days[-1] - days[0]).astype(int)
    if not skips_a_weekend or _usual_gap(positions) != 1:
        return None

    def times_at(at: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(np.busday_offset(days[0], at).astype("datetime64[s]")) + clock

    return Spacing("a business day", 5.0, positions.astype(float), times_at)


def _by_opening_hours(days: np.ndarray, clock: np.ndarray, plain: Spacing) -> Spacing | None:
    """Fit the same times of every day, where those leave part of the day out."""
    open_days, slots = np.unique(days), np.unique(clock)
    slot = np.searchsorted(slots, clock)
    counts = np.bincount(slot)
    is_usual = counts >= max(2, len(open_days) / 2)
    if plain.uneven.any():
        fits = bool(is_usual.all())  # A rare time that is also off the step is a stray one.
    else:
        fits = float(is_usual.mean()) > 0.7 and len(slots) < 0.9 * (plain.season or 0)
    if not fits:
        return None
    # Two weeks show which days of the week are always closed; less can show only a weekend.
    weekdays = np.isin(np.arange(7), (open_days.view("int64") + 3) % 7)
    if np.ptp(open_days) < 14 * _DAY:
        skips_a_weekend = not np.is_busday(np.arange(days[0], days[-1])).all()
        weekdays = np.arange(7) < (5 if skips_a_weekend and not weekdays[5:].any() else 7)
    each = len(slots)
    places = each * np.busday_count(days[0], days, weekdays) + slot
    first_day, first_place = days[0], places[0]

    def times_at(at: np.ndarray) -> pd.Index:
        day, within = np.divmod(first_place + at, each)
        dates = np.busday_offset(first_day, day, weekmask=weekdays)
        return pd.DatetimeIndex(dates.astype("datetime64[s]")) + slots[within]

    return Spacing(f"1/{each} of a day", float(each), (places - first_place) * 1.0, times_at)


def _by_duration(times: np.ndarray) -> Spacing:
    ticks, (unit, _) = times.view("int64"), np.datetime_data(times.dtype)
    tick = np.ones((), f"timedelta64[{unit}]")
    gap = _usual_gap(ticks) if len(times) > 1 else int(_DAY // tick)
    step = gap * tick
    days = float(step / _DAY)
    season = None
    if len(times) > 1 and days == 1:
        season = 7.0
    elif 1 / 1440 <= days <= 0.5:
        season = float(_DAY / step)
    elif 7 <= days <= _DAYS_PER_YEAR / 2:
        season = _DAYS_PER_YEAR / days
    label = str(pd.Timedelta(step)).removeprefix("0 days ").removesuffix(" 00:00:00")
    start = times[0]
    positions = (ticks - ticks[0]) / gap
    return Spacing(label, season, positions, lambda at: pd.Index(start + step * at), days < 1)


def _by_fractions(values: np.ndarray) -> Spacing:
    gaps = np.diff(values)
    step = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
    single = np.round(gaps / step) == 1
    step = float(gaps[single].mean()) if single.any() else step
    steps = gaps / step
    steps = np.where(abs(steps - steps.round()) < _ROUNDING_PER_STEP, steps.round(), steps)
    positions = np.concatenate([[0.0], steps.cumsum()])
    return Spacing(f"{step:g}", None, positions, lambda at: pd.Index(values[0] + step * at))
