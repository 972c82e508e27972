"""Turning the chosen time columns into one series of dates or numbers."""

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import TEXT, first_cell, is_text
from jaxfilter.app.tables.dates import MONTHS, read_dates, without_zone
from jaxfilter.app.tables.numbers import NumberReader
from jaxfilter.app.tables.time_column import DATE_NAMES, has_time_name

_PART_RANGES = {
    "year": (1000, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
}
# Lowest and highest value, unit, origin and name of the ways programs write dates as counts.
_DATE_COUNTS = (
    (1e4, 8e4, "D", "1899-12-30", "Excel day numbers"),
    (1e8, 4e9, "s", "1970-01-01", "Unix seconds"),
    (1e11, 4e12, "ms", "1970-01-01", "Unix milliseconds"),
    (1e14, 4e15, "us", "1970-01-01", "Unix microseconds"),
    (1e17, 4e18, "ns", "1970-01-01", "Unix nanoseconds"),
)
_LARGEST_EXACT_FLOAT = 2**53


def read_times(
    frame: pd.DataFrame,
    roles: dict[str, str],
    numbers: NumberReader,
    date_format: str | None,
    notes: list[str],
) -> pd.Series:
    """Return the time of each line as a named series of dates, whole numbers or floats."""
    for name in roles.values():
        if frame[name].isna().any():
            raise InputError(
                f"Line {frame[name].isna().idxmax()} has no time in column {name!r}; "
                "fill it in, remove the row, or pass --time none."
            )
    if "year" in roles:
        notes.append(f"Made dates from the columns {', '.join(roles.values())}.")
        return _from_parts({role: frame[name] for role, name in roles.items()}).rename("date")
    name = roles["time"]
    column = frame[name]
    if "clock" in roles:
        day = column.str.removesuffix(" 00:00:00")  # Excel gives every date a time of day.
        column = (day + " " + frame[roles["clock"]]).rename(name)
    if pd.api.types.is_datetime64_any_dtype(column):
        if column.dt.tz is not None:
            column = without_zone(column.dt.tz_localize(None), column.dt.tz_convert(None), notes)
        return column
    if date_format is not None:
        text = column if is_text(column) else column.astype(TEXT).str.removesuffix(".0")
        return read_dates(text, date_format, notes).rename(name)
    if not numbers.is_numeric(column):
        return read_dates(column, None, notes).rename(name)
    if is_text(column) and column.str.fullmatch(r"(?:0[1-9]|1[0-2])\.\d{4}").all():
        return read_dates(column, None, notes).rename(name)  # 01.2020 is a month.
    if not has_time_name(name):
        notes.append(f"Took {name!r} as the time; --time none reads it as data.")
    return _from_numbers(numbers.read(column), notes).rename(name)


def _from_numbers(values: pd.Series, notes: list[str]) -> pd.Series:
    name = str(values.name)
    if values.isna().any():
        raise InputError(f"Line {values.isna().idxmax()} has no time in column {name!r}.")
    whole = (values % 1 == 0).all()
    named_as_date = name.casefold() in DATE_NAMES
    for scale, form in ((10**4, "%Y%m%d"), (10**2, "%Y%m")):
        if whole and values.between(1700 * scale, 2200 * scale).all():
            text = values.astype("int64").astype(TEXT)
            valid = pd.to_datetime(text, format=form, errors="coerce").notna()
            if valid.all() or (named_as_date and valid.mean() > 0.5):
                notes.append(f"Read {name!r} as dates written {form}.")
                return read_dates(text, form, notes)
    for low, high, unit, origin, label in _DATE_COUNTS:
        named = named_as_date or (unit != "D" and name.casefold() == "time")
        if named and values.between(low, high).all():
            notes.append(f"Read {name!r} as {label}.")
            dates = pd.to_datetime(values, unit=unit, origin=pd.Timestamp(origin))
            # Floats this large cannot hold finer steps.
            return dates.dt.round("s" if unit == "D" else "us").dt.as_unit("us")
    too_large = values.abs() > _LARGEST_EXACT_FLOAT
    if too_large.any():
        raise InputError(f"{first_cell(values, too_large)} is too large a time; pass --time none.")
    return values.astype("int64") if whole else values


def _from_parts(columns: dict[str, pd.Series]) -> pd.Series:
    parts = {role: _read_part(role, column) for role, column in columns.items()}
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
    fields = {"year": parts["year"], "month": month, "day": parts.get("day", 1)}
    dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    if dates.isna().any():
        column = columns.get("day", columns["year"])
        raise InputError(f"{first_cell(column, dates.isna())} gives no valid date; correct it.")
    return dates + pd.to_timedelta(60 * parts.get("hour", 0) + parts.get("minute", 0), unit="min")


def _read_part(role: str, column: pd.Series) -> pd.Series:
    text = column.astype(TEXT).str.lower()
    if role == "month":
        by_name = {month: str(number) for number, month in enumerate(MONTHS, start=1)}
        text = text.str[:3].map(by_name).astype(TEXT).fillna(text.str.removeprefix("m"))
    elif role == "quarter":
        text = text.str.removeprefix("q")
    values = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    invalid = ~values.between(*_PART_RANGES[role]) | (values % 1 != 0)
    if invalid.any():
        raise InputError(
            f"{first_cell(column, invalid)} is not a valid {role}; correct it or pass --time none."
        )
    return values.astype("int64")
