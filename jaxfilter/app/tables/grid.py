"""Putting rows in time order, one step apart."""

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import counted
from jaxfilter.app.tables.spacing import Spacing, find_spacing

_ROW_ORDER = "pass --time none to take the rows as evenly spaced"


def arrange(
    values: pd.DataFrame, times: pd.Series, regular: bool, notes: list[str]
) -> tuple[pd.DataFrame, float | None]:
    """Return the values, which are indexed by line, indexed by time instead, and the season."""
    if not times.is_monotonic_increasing:
        times = times.sort_values(kind="stable")
        notes.append("Sorted the rows by time.")
    index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex) and (index.nanosecond == 0).all():
        index = index.as_unit("us")
    frame = values.loc[times.index].set_axis(index)
    spacing = find_spacing(index.unique())
    if not regular:
        is_even = index.is_unique and (np.diff(spacing.positions) == 1).all()
        return frame, spacing.season if is_even else None

    _check_regular(times, spacing)
    positions = spacing.positions.round().astype("int64")
    length = int(positions[-1]) + 1
    if length == len(frame):
        return frame, spacing.season
    limits.check_shape(length, len(frame.columns))
    grid = spacing.times_at(np.arange(length)).to_numpy().astype(index.dtype)
    grid[positions] = index
    first_absent = grid[positions[(np.diff(positions) > 1).argmax()] + 1]
    notes.append(
        f"Inserted {counted(length - len(frame), 'absent row')} as missing, "
        f"the first at {_shown(first_absent)}."
    )
    return frame.reindex(pd.Index(grid, name=index.name)), spacing.season


def continue_index(index: pd.Index, steps: int) -> pd.Index:
    """Return the ``steps`` times that follow a sorted index."""
    if not 0 <= steps <= limits.MAX_ROWS:
        raise InputError(f"The number of steps must be from 0 to {limits.MAX_ROWS:,}, not {steps}.")
    times = index.unique()
    spacing = find_spacing(times)
    ahead = np.arange(1, steps + 1)
    try:
        if spacing.uneven.any():
            gaps = np.sort(np.diff(times))
            future = pd.Index(times.to_numpy()[-1] + gaps[len(gaps) // 2] * ahead)
        else:
            future = spacing.times_at(round(spacing.positions[-1]) + ahead)
        future = future.astype(index.dtype).rename(index.name)
        too_far = not future.is_monotonic_increasing
        too_far |= isinstance(future, pd.DatetimeIndex) and (future.year > 9999).any()
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        too_far = True
    if too_far:
        raise InputError(f"{steps:,} steps run past the end of the calendar; ask for fewer.")
    return future


def _check_regular(times: pd.Series, spacing: Spacing) -> None:
    def pair(at: int) -> str:
        return " and ".join(
            f"{_shown(time)} (line {line})" for line, time in times.iloc[at : at + 2].items()
        )

    repeated = times.duplicated().to_numpy()
    if repeated.any():
        at = int(repeated.argmax())
        raise InputError(
            f"Lines {times.index[at - 1]} and {times.index[at]} have the same time, "
            f"{_shown(times.iloc[at])}; keep one row for each time and one column for each "
            f"series, or {_ROW_ORDER}."
        )
    if spacing.uneven.any():
        raise InputError(
            f"The times are irregular: the usual step is {spacing.step}, which does not fit "
            f"between {pair(int(spacing.uneven.argmax()))}; correct them, or {_ROW_ORDER}."
        )
    absent = round(spacing.positions[-1]) + 1 - len(times)
    if absent > max(limits.ABSENT_ROWS_ALWAYS_ALLOWED, limits.MAX_ABSENT_ROWS_PER_ROW * len(times)):
        raise InputError(
            f"A step of {spacing.step} would add {absent:,} absent rows to {len(times):,}; check "
            f"the widest gap, between {pair(int(np.diff(spacing.positions).argmax()))}, "
            f"or {_ROW_ORDER}."
        )


def _shown(time: object) -> str:
    if isinstance(time, np.datetime64):
        time = pd.Timestamp(time)
    return str(time).removesuffix(" 00:00:00")
