"""Choosing the column, or columns, that say when each row was observed."""

import re
from collections.abc import Collection

import pandas as pd

from jaxfilter.app.tables.cells import find_name, is_text, is_unnamed
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.numbers import NumberReader

DATE_NAMES = frozenset({"date", "datetime", "timestamp", "ds", "datum", "fecha"})
_YEAR_NAMES = frozenset({"year", "yr", "jahr", "année", "año"})
_TIME_NAMES = DATE_NAMES | _YEAR_NAMES | {"time", "zeit"}
# These also name measurements (t for temperature), so their values must run in order as well.
_LOOSE_NAMES = frozenset({"t", "step", "period", "quarter", "month", "week", "day", "hour"})
_PART_NAMES = {"qtr": "quarter", "mon": "month", "monat": "month", "quartal": "quarter"}


def has_time_name(name: str) -> bool:
    return name.strip().casefold() in _TIME_NAMES | _LOOSE_NAMES


def choose_time(
    frame: pd.DataFrame,
    asked: str | None,
    values: Collection[str],
    numbers: NumberReader,
    has_format: bool,
) -> dict[str, str]:
    """Return the names of the time columns by role, or nothing if the table has no time.

    The roles are "time", perhaps with "clock"; or "year" with "quarter" or "month" and so on.
    Columns in ``values`` were asked for as data, and so are not candidates.
    """
    if asked is not None and asked.casefold() == "none":
        return {}
    names = [name for name in frame if name not in values and frame[name].notna().any()]
    name = None
    if asked is not None:
        name = find_name(asked, frame.columns)
    elif len(frame.columns) > 1 or (names and holds_dates(frame[names[0]])):
        name = _detect(frame, names, numbers, has_format)
    if name is None:
        return {}
    if name.casefold() in _YEAR_NAMES and (parts := _date_parts(names)):
        return {"year": name, **parts}
    clocks = [other for other in names if other != name and _holds_clock_times(frame[other])]
    # Beside distinct dates, a column of clock times is a measurement, such as sunrise.
    if clocks and is_text(frame[name]) and frame[name].dropna().duplicated().any():
        return {"time": name, "clock": clocks[0]}
    return {"time": name}


def holds_dates(column: pd.Series) -> bool:
    if not is_text(column):
        return pd.api.types.is_datetime64_any_dtype(column)
    sample = column.dropna().head(50)
    return sum(map(looks_like_date, sample)) > len(sample) / 2


def _detect(
    frame: pd.DataFrame, names: list[str], numbers: NumberReader, has_format: bool
) -> str | None:
    dated = [name for name in names if holds_dates(frame[name])]
    if dated:
        return next(filter(has_time_name, dated), dated[0])
    for group in (DATE_NAMES, _YEAR_NAMES, _TIME_NAMES):
        for name in names:
            if name.casefold() in group:
                return name
    for name in names:
        column, first = frame[name], name == frame.columns[0]
        named = name.casefold() in _LOOSE_NAMES
        if has_format and (named or first):
            return name
        if (named or first) and numbers.is_numeric(column) and _counts_up(column, name, named):
            return name
    return None


def _counts_up(column: pd.Series, name: str, named: bool) -> bool:
    """Say whether numbers behave as times do, asking more of them the less the name says."""
    values = pd.to_numeric(column.dropna().astype(str).str.replace(",", "."), errors="coerce")
    values = values.dropna()
    if len(values) < (2 if named else 3):
        return False
    if named and values.is_monotonic_increasing and values.is_unique:
        return True
    steps = values.sort_values().diff().dropna()
    by_ones = (values % 1 == 0).all() and (steps == 1).mean() > 0.6
    if named or not by_ones:
        return by_ones
    # A short series of counts can rise by ones too, so it must start as an index or a year does.
    starts_as_time = values.min() in (0, 1) or values.between(1000, 2200).all()
    return starts_as_time and (is_unnamed(name) or values.min() > 1 or _is_counter_name(name))


def _is_counter_name(name: str) -> bool:
    return name.casefold() in ("index", "id", "obs", "row", "i", "k", "n", "#")


def _date_parts(names: list[str]) -> dict[str, str]:
    by_role = {_PART_NAMES.get(name.casefold(), name.casefold()): name for name in names}
    parts: dict[str, str] = {}
    for role in ("month", "day", "hour", "minute"):
        if role not in by_role:
            break
        parts[role] = by_role[role]
    return parts or {role: by_role[role] for role in ("quarter",) if role in by_role}


def _holds_clock_times(column: pd.Series) -> bool:
    return is_text(column) and all(re.match(r"\d\d?:\d\d", cell) for cell in column.dropna().head())
