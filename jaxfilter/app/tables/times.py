"""Turning the chosen time columns into one series of dates or numbers."""

import re

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import ROW_ORDER, TEXT, Cells, is_text, is_unnamed
from jaxfilter.app.tables.date_parts import from_parts, time_of_day
from jaxfilter.app.tables.dates import FISCAL_YEAR, read_dates, without_zone
from jaxfilter.app.tables.numbers import NumberReader
from jaxfilter.app.tables.time_codes import from_numbers
from jaxfilter.app.tables.time_column import has_time_name

# Adding 1/24 to a day number, row after row, drifts by less than this in a century.
_DRIFT = pd.Timedelta(milliseconds=50)


def read_times(
    cells: Cells,
    roles: dict[str, str],
    numbers: NumberReader,
    date_format: str | None,
    mixed: bool,
    notes: list[str],
) -> pd.Series:
    """Return the time of each line as a named series of dates, whole numbers or floats.

    With ``mixed``, years, months and days may share the column, as several series do.
    """
    columns = {role: cells.frame[name] for role, name in roles.items()}
    for column in columns.values():
        if column.isna().any():
            raise InputError(
                f"Line {column.isna().idxmax()} has no time in column {column.name!r}; "
                f"fill it in, remove the row, or {ROW_ORDER}."
            )
    if "year" in roles or "hour" in roles:
        notes.append(f"Made dates from the columns {', '.join(roles.values())}.")
    if "year" in roles:
        return from_parts(columns).dt.as_unit("us").rename("date")
    name, column = roles["time"], columns["time"]
    if "clock" in roles:
        # Excel and Parquet give every date a time of day.
        day = column.astype(TEXT).str.removesuffix(" 00:00:00")
        column = (day + " " + columns["clock"]).rename(name)
    times = _read_column(column, cells, numbers, date_format, mixed, notes)
    if times.dtype.kind == "M":
        if "hour" in roles:
            times = times + time_of_day(columns)
        times = _without_drift(times, "s" if cells.excel_epoch else "min", notes)
        if times.dt.unit != "ns" or (times.dt.nanosecond == 0).all():
            times = times.dt.as_unit("us")
    return times.rename("time" if is_unnamed(name) else name)


def _read_column(
    column: pd.Series,
    cells: Cells,
    numbers: NumberReader,
    date_format: str | None,
    mixed: bool,
    notes: list[str],
) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        if column.dt.tz is None:
            return column
        return without_zone(column.dt.tz_localize(None), column.dt.tz_convert(None), notes)
    if date_format is not None:
        text = column if is_text(column) else column.astype(TEXT).str.removesuffix(".0")
        return read_dates(text, date_format, notes)
    if is_text(column):
        if (years := _fiscal_years(column, notes)) is not None:
            return years
        if (
            not numbers.is_numeric(column)
            or column.str.fullmatch(r"(?:0[1-9]|1[0-2])\.\d{4}").all()  # 01.2020 is a month.
            or (mixed and column.str.match(r"(?i)\d{4}[-/ qm]").any())
        ):
            return read_dates(column, None, notes, mixed)
    if not has_time_name(str(column.name)):
        notes.append(f"Took {column.name!r} as the time; --time none reads it as data.")
    return from_numbers(numbers.read(column), cells.excel_epoch or "1899-12-30", notes)


def _fiscal_years(column: pd.Series, notes: list[str]) -> pd.Series | None:
    """Return the first year of each span such as 2000-01 or FY2000/2001, if all are such."""
    if not column.str.fullmatch(FISCAL_YEAR).all():
        return None
    years = {}
    for text in column.unique():
        first, *second = re.findall(r"\d+", text)
        if second and int(second[0]) != (int(first) + 1) % 10 ** len(second[0]):
            return None
        years[text] = int(first)
    if len(years) < 2:
        return None
    example, year = next(iter(years.items()))
    notes.append(f"Read {column.name!r} as fiscal years, with {example} as {year}.")
    return column.map(years).astype("int64")


def _without_drift(times: pd.Series, unit: str, notes: list[str]) -> pd.Series:
    """Round times such as 10:59:59.999, which spreadsheets make by adding fractions of a day."""
    rounded = times.dt.round(unit)
    drift = (times - rounded).abs().max()
    if not pd.Timedelta(0) < drift <= _DRIFT or rounded.min() == rounded.max():
        return times
    notes.append("Rounded the times to the second.")
    return rounded
