"""Putting rows in time order, one step apart, and continuing their index."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfilter.labelled.clocks import on_one_clock
from jaxfilter.labelled.spacing import Spacing, find_spacing

# More absent rows than both of these allow point to a mistyped date, not to a gap in the record.
ABSENT_ROWS_ALWAYS_ALLOWED = 1_000
MAX_ABSENT_ROWS_PER_ROW = 10
MAX_STEPS = 5_000_000


class TimesError(ValueError):
    """Times that lie on no grid. ``rows`` holds the positions of two that show it, as given."""

    def __init__(self, template: str, times: Sequence[object] = (), rows: Sequence[int] = ()):
        self.template, self.times, self.rows = template, list(map(time_text, times)), list(rows)
        super().__init__(template.format(*self.times) + ".")


class RepeatedTimesError(TimesError):
    """Two rows have the same time."""


@dataclass(frozen=True)
class Layout:
    """Where rows go: row ``order[i]``, as given, belongs at ``index[places[i]]``."""

    index: pd.Index
    order: np.ndarray
    places: np.ndarray
    season: float | None


def lay_out(times: pd.Index, notes: list[str], regular: bool = True) -> Layout:
    """Place times on their grid, or only sort them if they need not be ``regular``."""
    times = on_one_clock(_checked(times), notes)
    order = np.arange(len(times))
    if not times.is_monotonic_increasing:
        order = times.argsort(kind="stable")
        times = times[order]
        notes.append("Sorted the rows by time.")
    if regular and not times.is_unique:
        second = int(times.duplicated().argmax())
        pair = slice(second - 1, second + 1)
        raise RepeatedTimesError("Two rows have the same time, {}", times[pair], [*order[pair]])
    in_order = np.arange(len(times))
    if not times.is_unique:
        return Layout(times, order, in_order, None)
    spacing = find_spacing(times)
    if not (spacing.absent or spacing.uneven.any()):
        return Layout(times, order, in_order, spacing.season)
    if not regular:
        return Layout(times, order, in_order, None)

    _check_regular(times, order, spacing)
    places = spacing.positions.round().astype("int64")
    grid = spacing.times_at(np.arange(places[-1] + 1)).astype(times.dtype).array.copy()
    grid[places] = times.array
    first_absent = grid[places[(np.diff(places) > 1).argmax()] + 1]
    notes.append(
        f"Inserted {spacing.absent:,} absent row{'s' * (spacing.absent > 1)} as missing, "
        f"the first at {time_text(first_absent)}."
    )
    return Layout(pd.Index(grid, times.dtype, name=times.name), order, places, spacing.season)


def continue_index(index: pd.Index, steps: int) -> pd.Index:
    """Return the ``steps`` times after a sorted index; irregular ones go on by the median gap."""
    if not 0 <= steps <= MAX_STEPS:
        raise ValueError(f"The number of steps must be from 0 to {MAX_STEPS:,}, not {steps}.")
    times = _checked(index).unique()
    spacing = find_spacing(times)
    ahead = np.arange(1, steps + 1)
    try:
        if len(times) == 1 and isinstance(index, pd.DatetimeIndex) and index.freq:
            future = pd.date_range(index[0], periods=steps + 1, freq=index.freq)[1:]
        elif not spacing.uneven.any():
            future = spacing.times_at(round(spacing.positions[-1]) + ahead)
        elif isinstance(times, pd.PeriodIndex):
            future = times[-1:].repeat(steps) + _median_gap(times.asi8) // times.freq.n * ahead
        else:
            future = times[-1:].repeat(steps) + _median_gap(times.values) * ahead
        future = future.astype(times.dtype).rename(index.name)
        too_far = not future.is_monotonic_increasing
        too_far |= hasattr(future, "year") and (future.year > 9999).any()
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        too_far = True
    if too_far:
        raise ValueError(f"{steps:,} steps run past the end of the calendar; ask for fewer.")
    return future


def lacks_step(index: pd.Index) -> bool:
    """A lone date has no gap to measure."""
    return len(index) == 1 and index.inferred_type in ("datetime64", "date") and not step_of(index)


def step_of(index: pd.Index) -> str:
    """The pandas frequency of dates, if they have one."""
    if index.inferred_type not in ("datetime64", "date"):
        return ""
    dates = pd.DatetimeIndex(index)
    with warnings.catch_warnings(action="ignore"):  # that it will be an offset; either will do
        step = dates.freq or dates.inferred_freq
    return getattr(step, "freqstr", step) or ""


def with_step(index: pd.Index, step: str) -> pd.Index:
    """A lone date with that frequency, if it has none and lies on that grid."""
    if step and lacks_step(index):
        with suppress(ValueError):
            return pd.DatetimeIndex(index, freq=step)
    return index


def time_text(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")


def _median_gap(times: np.ndarray) -> np.ndarray:
    return np.sort(np.diff(times))[(len(times) - 1) // 2]


def _checked(times: pd.Index) -> pd.Index:
    if len(times) == 0:
        raise TimesError("There are no rows")
    if times.nlevels == 1 and times.hasnans:
        raise TimesError("The index has a missing time")
    if times.inferred_type in ("date", "datetime") or (
        times.dtype.kind == "M" and not isinstance(times, pd.DatetimeIndex)
    ):
        return pd.DatetimeIndex(times)
    if times.dtype.kind not in "iufMm" and not isinstance(times, pd.PeriodIndex):
        raise TimesError(f"The index must hold dates, periods or numbers, not {times.dtype} values")
    if times.dtype.kind == "f" and np.isinf(times.to_numpy()).any():
        raise TimesError("The index has an infinite time")
    return times


def _check_regular(times: pd.Index, order: np.ndarray, spacing: Spacing) -> None:
    def error(template: str, at: int) -> TimesError:
        return TimesError(template, times[at : at + 2], order[at : at + 2].tolist())

    if spacing.uneven.any():
        raise error(
            f"The times are irregular: the usual step is {spacing.step}, which does not fit "
            "between {} and {}",
            int(spacing.uneven.argmax()),
        )
    if spacing.absent > max(ABSENT_ROWS_ALWAYS_ALLOWED, MAX_ABSENT_ROWS_PER_ROW * len(times)):
        raise error(
            f"A step of {spacing.step} would add {spacing.absent:,} absent rows to "
            f"{len(times):,}; the widest gap is between {{}} and {{}}",
            int(np.diff(spacing.positions).argmax()),
        )
