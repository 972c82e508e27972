"""Reading a column of text as dates, in the one spelling that fits all its rows."""

import re

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import first_cell, quoted

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_ZONE = r" ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?i)(?:{_WEEKDAY})?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}"
    rf"|(?:(?:{_DAY}|\d{{4}})[-/. ]*)?{_MONTH}[-/., ]*(?:{_DAY}[-/, ]+)?\d{{2,4}}"
    rf"|\d{{4}}[- ]{_MONTH}"
    rf"|\d{{4}}[-/: ]?[qmw]\d\d?|q[1-4][-/ ]?\d{{4}}|\d{{4}}年\d\d?月(?:\d\d?日)?)"
    rf"(?:(?:t|,? +){_CLOCK}(?:{_ZONE})?)?"
)
# These apply once every separator has been turned into a dash.
_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%G-w%V-%u"),
    *("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b"),
    *("%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d-%b-%y", "%b-%d-%y", "%b-%y"),
)
_LAST_SHORT_YEAR = 2040


def looks_like_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def read_dates(column: pd.Series, date_format: str | None, notes: list[str]) -> pd.Series:
    """Return a column of text with no missing cells as dates without a time zone."""
    day, clock, zone = _split(column.str.lower())
    if date_format is None:
        dates = _detect_and_parse(day, column, notes)
    else:
        has_clock = re.search("%[HIMSTXc]", date_format) is not None
        text = column.str.replace(r"(?i)[t, ]+\d\d?:\d\d.*$", "", regex=True)
        dates = _parse_as_told(column if has_clock else text, date_format, notes)
        if has_clock:
            return dates
    local = dates + _time_of_day(clock, column)
    return without_zone(local, local - _zone_offset(zone), notes)


def without_zone(local: pd.Series, utc: pd.Series, notes: list[str]) -> pd.Series:
    """Keep local times unless a change of clocks would make their steps uneven."""
    once_a_day = local.is_unique and (local - local.dt.normalize()).nunique() == 1
    if once_a_day or (local - utc).nunique() == 1:
        return local
    notes.append("Converted the times to UTC, since their offset changes.")
    return utc


def _split(text: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Return the day, the clock time and the zone of each cell, with "" for a part it lacks."""
    pattern = rf"^(.+?)(?:(?:t|,? +)({_CLOCK})({_ZONE})?)?$"
    day, clock, zone = (text.str.replace(pattern, rf"\{part}", regex=True) for part in (1, 2, 3))
    return day, clock, zone


def _detect_and_parse(day: pd.Series, column: pd.Series, notes: list[str]) -> pd.Series:
    codes, distinct = pd.factorize(day)
    dashed = pd.Series([_dashed(text) for text in distinct], dtype=object)
    example = distinct[0]
    formats = [form for form in _FORMATS if form != "%y-%m-%d" or "-" in example]
    probe = dashed.iloc[:: max(len(dashed) // 20, 1)]
    readings = {form: _parse(dashed, form) for form in formats if _parse(probe, form).notna().any()}
    fitting = {form: dates for form, dates in readings.items() if dates.notna().all()}
    if not fitting:
        best = max(readings.values(), key=pd.Series.count, default=_parse(dashed, formats[0]))
        raise InputError(
            f"{first_cell(column, pd.Series(best.isna().to_numpy()[codes], column.index))} is not "
            f"a date{' like the others' if readings else ''}; "
            "correct it, or pass --date-format or --time none."
        )
    (form, dates), *rivals = fitting.items()
    for rival_form, rival in rivals:
        if (dates == rival).all():
            continue
        if "." in example and form.startswith("%d"):  # Nobody writes month.day.year by habit.
            notes.append("Read dotted dates as day.month.year; --date-format overrides that.")
            break
        differs = pd.Series((dates != rival).to_numpy()[codes], column.index)
        separator = "/" if "/" in example else " " if " " in example else "-"
        one, other = (quoted(each.replace("-", separator)) for each in (form, rival_form))
        raise InputError(
            f"{first_cell(column, differs)} can be read as two dates, and no row settles which; "
            f"pass --date-format {one} or --date-format {other}."
        )
    dates = _settle_century(dates, notes) if "%y" in form else dates
    return pd.Series(dates.to_numpy()[codes], column.index)


def _dashed(text: str) -> str:
    text = re.sub(rf"^{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    text = re.sub(_MONTH, lambda month: f"-{month[0][:3]}-", text)
    text = re.sub(r"[-/.,: 年月日]+", "-", text).strip("-")
    text = re.sub(r"^(q\d)-?(\d{4})$", r"\2\1", text)
    if quarter := re.fullmatch(r"(\d{4})-?q([1-4])", text):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    text = re.sub(r"^(\d{4})-?w(\d\d?)$", r"\1-w\2-1", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    return re.sub(r"^(\d{4})-?m(\d\d?)$", r"\1-\2", text)


def _parse(text: pd.Series, form: str) -> pd.Series:
    # pandas would read "now" and "today" as the moment of the run.
    dates = pd.to_datetime(text.mask(text.isin(["now", "today"])), format=form, errors="coerce")
    return dates.mask(dates.dt.year < 100)


def _parse_as_told(text: pd.Series, form: str, notes: list[str]) -> pd.Series:
    try:
        if "%" not in form:
            raise ValueError(form)
        utc = pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    except (ValueError, re.error):
        raise InputError(
            f"--date-format {quoted(form)} is not a format; write one such as '%d/%m/%Y'."
        ) from None
    if utc.isna().any():
        raise InputError(
            f"{first_cell(text, utc.isna())} does not fit --date-format {quoted(form)}; "
            "correct one of them."
        )
    dates = _settle_century(utc, notes) if "%y" in form else utc
    if "%z" in form:
        return without_zone(dates + _zone_offset(_split(text.str.lower())[2]), dates, notes)
    return dates


def _settle_century(dates: pd.Series, notes: list[str]) -> pd.Series:
    """Place two-digit years in the shortest run that holds them all, so 68 is next to 69."""
    years = np.unique(dates.dt.year % 100)
    last = 2000 + years[np.diff(years, append=years[0] + 100).argmax()]
    last -= 100 * (last > _LAST_SHORT_YEAR)
    for _ in range(2):
        dates = dates.mask(dates.dt.year > last, dates - pd.DateOffset(years=100))
    notes.append(f"Read two-digit years as {dates.min().year} to {dates.max().year}.")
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
