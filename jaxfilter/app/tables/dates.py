"""Reading a column of text as dates, with any time of day and offset."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import union_categoricals

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import TEXT, first_cell, in_blocks, quoted
from jaxfilter.app.tables.date_spellings import MONTH, WEEKDAY, read_days
from jaxfilter.app.tables.unstated_years import LEAP_YEAR, in_some_year, settle_century

FISCAL_YEAR = r"(?:[Ff][Yy] ?)?\d{4}[-/–](?:\d{4}|\d\d)|[Ff][Yy] ?\d{4}"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_ZONE = r" ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?i)(?:{WEEKDAY})?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}"
    rf"|(?:(?:{_DAY}|\d{{4}})[-/. ]*)?{MONTH}[-/., ]*(?:{_DAY}[-/, ]+)?\d{{2,4}}"
    rf"|(?:\d{{4}}|{_DAY})[- ]{MONTH}|{MONTH}\.? {_DAY}|{FISCAL_YEAR}"
    rf"|(?:q[1-4]|[1-4]q)[-/' ]{{0,2}}(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]?[1-4]q"
    rf"|\d{{4}}[-/: ]?[qmw]\d\d?|\d{{4}}年\d\d?月(?:\d\d?日)?)"
    rf"(?:(?:t|,? +){_CLOCK}(?:{_ZONE})?)?"
)


def looks_like_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def read_dates(
    column: pd.Series, date_format: str | None, notes: list[str], mixed: bool = False
) -> pd.Series:
    """Return a column of text with no missing cells as dates without a time zone."""
    if date_format is not None and re.search("%[HIMSTXc]", date_format):
        return _parse_as_told(column, date_format, notes)
    days, clocks, offsets = [], [], []
    for block in in_blocks(column):
        day, clock, zone = _split(block.str.lower())
        days.append(pd.Categorical.from_codes(*pd.factorize(day)))
        clocks.append(_time_of_day(clock, block).to_numpy())
        offsets.append(_zone_offset(zone).to_numpy())
    if date_format is None:
        dates = read_days(union_categoricals(days), column, mixed, notes)
    else:
        text = column.str.replace(r"(?i)[t, ]+\d\d?:\d\d.*$", "", regex=True)
        dates = _parse_as_told(text, date_format, notes)
    local = dates + np.concatenate(clocks)
    offset = np.concatenate(offsets)
    return local if (offset == offset[0]).all() else without_zone(local, local - offset, notes)


def without_zone(local: pd.Series, utc: pd.Series, notes: list[str]) -> pd.Series:
    """Keep local times unless a change of clocks would make their steps uneven."""
    once_a_day = local.is_unique and (local - local.dt.normalize()).nunique() == 1
    if once_a_day or (local - utc).nunique() == 1:
        return local
    notes.append("Converted the times to UTC, since their offset changes.")
    return utc


def _split(text: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Return the day, the clock time and the zone of each cell, with "" for a part it lacks."""
    pattern = rf"(?s)^(?P<day>.+?)(?:(?:t|,? +)(?P<clock>{_CLOCK})(?P<zone>{_ZONE})?)?$"
    codes, distinct = pd.factorize(text)
    parts = pc.extract_regex(pa.array(distinct.array), pattern).take(codes).flatten()
    day, clock, zone = (pd.Series(pd.array(part, TEXT), text.index) for part in parts)
    return day, clock, zone


def _parse_as_told(text: pd.Series, form: str, notes: list[str]) -> pd.Series:
    is_yearless = "%d" in form and re.search("%[yYGcx]", form) is None
    year, year_form = (f"{LEAP_YEAR} ", "%Y ") if is_yearless else ("", "")
    try:
        if "%" not in form:
            raise ValueError(form)
        utc = pd.concat(
            pd.to_datetime(year + block, format=year_form + form, errors="coerce", utc=True)
            for block in in_blocks(text)
        ).dt.tz_localize(None)
    except (ValueError, re.error):
        raise InputError(
            f"--date-format {quoted(form)} is not a format; write one such as '%d/%m/%Y'."
        ) from None
    if utc.isna().any():
        raise InputError(
            f"{first_cell(text, utc.isna())} does not fit --date-format {quoted(form)}; "
            "correct one of them."
        )
    dates = settle_century(utc, notes) if "%y" in form else utc
    dates = in_some_year(dates, notes) if is_yearless else dates
    if "%z" in form:
        return without_zone(dates + _zone_offset(_split(text.str.lower())[2]), dates, notes)
    return dates


def _time_of_day(clock: pd.Series, column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(clock)
    seconds = np.array([_seconds(text) for text in distinct])[codes]
    if np.isnan(seconds).any():
        invalid = pd.Series(np.isnan(seconds), column.index)
        raise InputError(f"{first_cell(column, invalid)} has no valid time of day; correct it.")
    return pd.Series(np.round(seconds * 1e6).astype("timedelta64[us]"), column.index)


def _seconds(clock: str) -> float:
    fields = clock.rstrip(" apm").replace(",", ".").split(":")
    hour, minute, second = (float(field or 0) for field in [*fields, "", ""][:3])
    if hour > (12 if clock.endswith("m") else 24) or minute >= 60 or second >= 61:
        return np.nan
    if clock.endswith("m"):
        hour = hour % 12 + 12 * clock.endswith("pm")
    return 3600 * hour + 60 * minute + second


def _zone_offset(zone: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(zone)
    minutes = []
    for text in distinct:
        digits = re.sub(r"\D", "", text).ljust(4, "0")
        minutes.append((-1 if "-" in text else 1) * (60 * int(digits[:2]) + int(digits[2:])))
    return pd.Series(np.array(minutes)[codes].astype("timedelta64[m]"), zone.index)
