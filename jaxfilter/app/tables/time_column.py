"""Choosing the column, or columns, that say when each row was observed."""

import re
from collections.abc import Collection
from itertools import islice, takewhile

import pandas as pd

from jaxfilter.app.tables.cells import TEXT, find_name, is_text, is_unnamed
from jaxfilter.app.tables.date_parts import month_numbers
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.numbers import NumberReader

DATE_NAMES = frozenset({"date", "datetime", "timestamp", "ds", "datum", "fecha"})
_YEAR_NAMES = frozenset({"year", "yr", "jahr", "année", "año"})
_TIME_NAMES = DATE_NAMES | _YEAR_NAMES | {"time", "zeit", "time_period"}
WEEK_NAMES = frozenset({"week", "wk", "yearweek", "year_week", "epiweek", "yyyyww"})
# These also name measurements (t for temperature), so their values must run in order as well.
_LOOSE_NAMES = WEEK_NAMES | {"t", "step", "period", "quarter", "month", "day", "hour"}
_PART_NAMES = {
    **{"qtr": "quarter", "quartal": "quarter", "mon": "month", "monat": "month"},
    **{"wk": "week", "woche": "week", "hr": "hour", "hour ending": "hour", "stunde": "hour"},
}
_SAMPLE_ROWS = 100_000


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

    The roles are "time", perhaps with "clock" or "hour"; or "year" with "month" and so on.
    Columns in ``values`` were asked for as data, and so are not candidates.
    """
    if asked is not None and asked.casefold() == "none":
        return {}
    names = [name for name in frame if name not in values and frame[name].notna().any()]
    frame = frame.head(_SAMPLE_ROWS)
    name = None
    if asked is not None:
        name = find_name(asked, frame.columns)
    elif len(frame.columns) > 1 or (names and holds_dates(frame[names[0]])):
        name = _detect(frame, names, numbers, has_format)
    if name is None:
        return {}
    by_role = {_PART_NAMES.get(other.casefold(), other.casefold()): other for other in names}
    if name.casefold() in _YEAR_NAMES and (parts := _parts_of_year(frame, name, by_role)):
        return {"year": name, **parts}
    # Beside distinct dates, a column of clock times is a measurement, such as sunrise.
    times = frame[name].dropna()
    if times.duplicated().any():
        clocks = [other for other in names if other != name and _holds_clock_times(frame[other])]
        if clocks and (is_text(times) or _holds_whole_days(times)):
            return {"time": name, "clock": clocks[0]}
        if by_role.get("hour", name) != name and _holds_whole_days(times):
            return {"time": name, **_leading(by_role, ("hour", "minute"))}
    return {"time": name}


def season_of_labels(frame: pd.DataFrame) -> float | None:
    """Return 12 if a column names one month after another."""
    for _, column in frame.items():
        if is_text(column) and month_numbers(column.head(2)).notna().sum() == 2:
            steps = month_numbers(column).diff().iloc[1:] % 12
            return 12.0 if (steps == 1).all() else None
    return None


def holds_dates(column: pd.Series) -> bool:
    if not is_text(column):
        return pd.api.types.is_datetime64_any_dtype(column)
    sample = column.dropna().head(50)
    return sum(map(looks_like_date, sample)) > len(sample) / 2


def _detect(
    frame: pd.DataFrame, names: list[str], numbers: NumberReader, has_format: bool
) -> str | None:
    dated = [name for name in names if holds_dates(frame[name])]
    distinct = {name: frame[name].nunique() for name in dated}
    if varying := [name for name in dated if distinct[name] > 1]:
        fullest = (name for name in varying if 2 * distinct[name] >= max(distinct.values()))
        return next(filter(has_time_name, varying), next(fullest))
    # A date that never changes says when the file was made, unless the rows are times of that day.
    fixed = next(filter(has_time_name, dated), dated[0]) if dated else None
    if fixed and (len(frame) == 1 or any(_holds_clock_times(frame[name]) for name in names)):
        return fixed
    return (
        _detect_numbers(frame, [name for name in names if name not in dated], numbers, has_format)
        or fixed
    )


def _detect_numbers(
    frame: pd.DataFrame, names: list[str], numbers: NumberReader, has_format: bool
) -> str | None:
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
    return next((name for name in names if _counts_in_each_series(frame, name)), None)


def _counts_in_each_series(frame: pd.DataFrame, name: str) -> bool:
    """Say whether a column such as t counts the rows of each label, as it does in a long table."""
    if name.casefold() not in ("t", "step"):
        return False
    steps = pd.to_numeric(frame[name], errors="coerce").astype(float)
    labels = (column for _, column in frame.drop(columns=name).items() if is_text(column))
    return any(
        (steps.groupby(label.to_numpy(object, na_value="")).diff() == 1).mean() > 0.6
        for label in islice(labels, 20)
    )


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


def _parts_of_year(frame: pd.DataFrame, year: str, by_role: dict[str, str]) -> dict[str, str]:
    """Return the columns that divide the year, by role."""
    parts = _leading(by_role, ("month", "day", "hour", "minute")) or _leading(by_role, ("quarter",))
    if "day" in parts or not frame.duplicated([year, *parts.values()]).any():
        return parts
    if "week" in by_role and (not parts or frame[by_role["week"]].nunique() > 6):
        return {"week": by_role["week"]}
    if "period" in by_role and not parts:
        periods = frame[by_role["period"]].dropna().astype(TEXT).str.removesuffix(".0")
        for role, count in (("quarter", 4), ("month", 12)):
            numbered = set(periods.str.lstrip("0")) == set(map(str, range(1, count + 1)))
            if numbered or periods.str.fullmatch(rf"(?i){role[0]}\d\d?").all():
                return {role: by_role["period"]}
        if month_numbers(periods).notna().all():
            return {"month": by_role["period"]}
    return parts


def _leading(by_role: dict[str, str], roles: tuple[str, ...]) -> dict[str, str]:
    return {role: by_role[role] for role in takewhile(by_role.__contains__, roles)}


def _holds_whole_days(column: pd.Series) -> bool:
    if is_text(column):
        timed = column.str.removesuffix(" 00:00:00").str.contains(":").any()
        return not timed and (holds_dates(column) or str(column.name).casefold() in DATE_NAMES)
    if pd.api.types.is_datetime64_any_dtype(column):
        return (column == column.dt.normalize()).all()
    return str(column.name).casefold() in DATE_NAMES


def _holds_clock_times(column: pd.Series) -> bool:
    return is_text(column) and all(re.match(r"\d\d?:\d\d", cell) for cell in column.dropna().head())
