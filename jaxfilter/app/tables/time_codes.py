"""Times written as numbers: 20200131, 202023, 2020.01, Excel day numbers and Unix times."""

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import ROW_ORDER, TEXT, first_cell
from jaxfilter.app.tables.date_parts import from_months, from_weeks
from jaxfilter.app.tables.dates import read_dates
from jaxfilter.app.tables.time_column import DATE_NAMES, WEEK_NAMES

# Lowest and highest value, unit and name of the ways programs write dates as counts.
_DATE_COUNTS = (
    (1e4, 8e4, "D", "Excel day numbers"),
    (1e8, 4e9, "s", "Unix seconds"),
    (1e11, 4e12, "ms", "Unix milliseconds"),
    (1e14, 4e15, "us", "Unix microseconds"),
    (1e17, 4e18, "ns", "Unix nanoseconds"),
)
_YEARS = 1700, 2200
_LARGEST_EXACT_FLOAT = 2**53


def from_numbers(values: pd.Series, excel_epoch: str, notes: list[str]) -> pd.Series:
    """Return the dates that the numbers stand for, or else the numbers."""
    name = str(values.name)
    if values.isna().any():
        raise InputError(f"Line {values.isna().idxmax()} has no time in column {name!r}.")
    whole = (values % 1 == 0).all()
    for reading in (_as_weeks, _as_digits) if whole else (_as_dotted_periods,):
        if (dates := reading(values, notes)) is not None:
            return dates
    for low, high, unit, label in _DATE_COUNTS:
        named = name.casefold() in DATE_NAMES or (unit != "D" and name.casefold() == "time")
        if named and values.between(low, high).all():
            notes.append(f"Read {name!r} as {label}.")
            origin = pd.Timestamp(excel_epoch if unit == "D" else "1970-01-01")
            dates = pd.to_datetime(values, unit=unit, origin=origin)
            # Floats this large cannot hold finer steps.
            return dates.dt.round("s" if unit == "D" else "us").dt.as_unit("us")
    too_large = values.abs() > _LARGEST_EXACT_FLOAT
    if too_large.any():
        raise InputError(f"{first_cell(values, too_large)} is too large a time; {ROW_ORDER}.")
    return values.astype("int64") if whole else values


def _as_weeks(values: pd.Series, notes: list[str]) -> pd.Series | None:
    year, week = divmod(values, 100)
    if not (year.between(*_YEARS).all() and week.between(1, 53).all()):
        return None
    # Within one year these could be plain counts, and a rare 13 is a mistyped month.
    name, past_twelve = str(values.name).casefold(), (week > 12).mean() > 0.3
    if not (name in WEEK_NAMES or (past_twelve and (year.nunique() > 1 or name in DATE_NAMES))):
        return None
    notes.append(f"Read {values.name!r} as years and weeks.")
    return from_weeks(year, week, values.astype("int64"))


def _as_digits(values: pd.Series, notes: list[str]) -> pd.Series | None:
    for scale, form in ((10**4, "%Y%m%d"), (10**2, "%Y%m")):
        if values.between(_YEARS[0] * scale, _YEARS[1] * scale).all():
            distinct = pd.Series(values.unique()).astype("int64").astype(TEXT)
            valid = pd.to_datetime(distinct, format=form, errors="coerce").notna()
            if valid.all() or (str(values.name).casefold() in DATE_NAMES and valid.mean() > 0.5):
                notes.append(f"Read {values.name!r} as dates written {form}.")
                return read_dates(values.astype("int64").astype(TEXT), form, notes)
    return None


def _as_dotted_periods(values: pd.Series, notes: list[str]) -> pd.Series | None:
    """Read 2018.01 to 2018.12 as months, and 2018.1 to 2018.4 as quarters."""
    year, hundredths = values // 1, (values % 1 * 100).round(6)
    if not year.between(*_YEARS).all():
        return None
    found = set(hundredths.unique())
    if len(found) > 1 and found <= set(range(1, 13)):
        notes.append(f"Read {values.name!r} as year.month.")
        return from_months(year, hundredths)
    if found == {10, 20, 30, 40} and year.nunique() > 1:
        notes.append(f"Read {values.name!r} as year.quarter.")
        return from_months(year, 3 * (hundredths // 10) - 2)
    return None
