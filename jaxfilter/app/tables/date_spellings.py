"""Finding the one spelling of a day that fits every row."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import ROW_ORDER, first_cell, quoted
from jaxfilter.app.tables.unstated_years import LEAP_YEAR, in_some_year, settle_century
from jaxfilter.labelled.spacing import find_spacing

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
# These apply once every separator has been turned into a dash.
_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%G-w%V-%u"),
    *("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b"),
    *("%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d-%b-%y", "%b-%d-%y", "%b-%y", "%y-%b"),
    *("%b-%d", "%d-%b"),
)
_YEARLESS = ("%b-%d", "%d-%b")
# Fewer dates than this are evenly spaced too often by chance.
_FEWEST_TO_JUDGE = 4


class _Reading(NamedTuple):
    form: str
    dates: pd.Series
    notes: list[str]


def read_days(days: pd.Categorical, column: pd.Series, mixed: bool, notes: list[str]) -> pd.Series:
    """Return as dates the ``days``, which are the lower-case cells of ``column`` with no clock."""
    codes, distinct = days.codes, list(days.categories)
    dashed = pd.Series([_dashed(text) for text in distinct], dtype=object)
    if mixed and dashed.str.fullmatch(r"\d{4}(?:-\d\d?){0,2}").all():
        dashed += (2 - dashed.str.count("-")).map(lambda absent: "-1" * absent)

    def first_where(marks: pd.Series) -> str:
        return first_cell(column, pd.Series(marks.to_numpy()[codes], column.index))

    probe = dashed.iloc[:: max(len(dashed) // 20, 1)]
    tried = {form: _parse(dashed, form) for form in _FORMATS if _parse(probe, form).notna().any()}
    readings = [_placed(form, dates) for form, dates in tried.items() if dates.notna().all()]
    if not readings:
        best = max(tried.values(), key=pd.Series.count, default=_parse(dashed, _FORMATS[0]))
        raise InputError(
            f"{first_where(best.isna())} is not a date{' like the others' if tried else ''}; "
            f"correct it, pass --date-format, or {ROW_ORDER}."
        )
    example = distinct[0]
    chosen, *rivals = _likeliest(readings, example)
    separator = next((mark for mark in "/.- " if mark in example), "-")
    if rivals and separator == "." and chosen.form.startswith("%d"):
        # Nobody writes month.day.year by habit.
        notes.append("Read dotted dates as day.month.year; --date-format overrides that.")
    elif rivals:
        one, other = (quoted(each.form.replace("-", separator)) for each in (chosen, rivals[0]))
        raise InputError(
            f"{first_where(chosen.dates != rivals[0].dates)} can be read as two dates, and no row "
            f"settles which; pass --date-format {one} or --date-format {other}."
        )
    elif not all(chosen.dates.equals(usual.dates) for usual in _usual(readings, example)):
        notes.append(
            f"Read the dates as {chosen.form.replace('-', separator)}, which spaces them best; "
            "--date-format overrides that."
        )
    notes += chosen.notes
    return pd.Series(chosen.dates.to_numpy()[codes], column.index)


def _placed(form: str, dates: pd.Series) -> _Reading:
    notes: list[str] = []
    if form in _YEARLESS:
        dates = in_some_year(dates, notes)
    elif "%y" in form:
        dates = settle_century(dates, notes)
    return _Reading(form, dates, notes)


def _usual(readings: list[_Reading], example: str) -> list[_Reading]:
    """Leave out the rare spellings, which count only where the dates speak for them."""
    rare = _YEARLESS if "-" in example else (*_YEARLESS, "%y-%m-%d")
    return [reading for reading in readings if reading.form not in rare] or readings


def _likeliest(readings: list[_Reading], example: str) -> list[_Reading]:
    """Return the readings that remain, each with different dates."""
    if len(readings) == 1:
        return readings
    merits = {reading.form: _merits(reading) for reading in readings}
    left = _usual(readings, example)
    for rare in (each for each in readings if all(each is not usual for usual in left)):
        if all(merits[rare.form] > merits[usual.form] for usual in left):
            return [rare]
        # Spreadsheets write a month as Mar-01, but people write a day as Mar 01, or as 01-Mar.
        could_be_meant = rare.form == "%d-%b" or (rare.form == "%b-%d" and " " in example)
        if could_be_meant and "even" in merits[rare.form] >= merits[left[0].form]:
            return [*left, rare]
    even = [reading for reading in left if "even" in merits[reading.form]]
    if even and not any(merits[each.form] & {"even", "dense"} == {"dense"} for each in left):
        left = even
    return [left[0], *(each for each in left[1:] if not each.dates.equals(left[0].dates))]


def _merits(reading: _Reading) -> set[str]:
    """Say whether the dates are "ordered", "dense" (mostly present) and "even" (nearly all)."""
    dates = pd.DatetimeIndex(reading.dates).unique()
    if len(dates) < _FEWEST_TO_JUDGE:
        return set()
    spacing = find_spacing(dates.sort_values())
    # A field that never changes is the year, unless it marks the start or end of a month.
    gap = np.median(np.diff(dates.sort_values())) / np.timedelta64(1, "D")
    if reading.form in _YEARLESS and gap >= 28:
        return set()
    odd_anniversary = gap >= 365 and not (dates.is_month_start | dates.is_month_end).any()
    regular = not (spacing.uneven.any() or (odd_anniversary and "%y" in reading.form))
    found = {
        "ordered": dates.is_monotonic_increasing or dates.is_monotonic_decreasing,
        "dense": regular and spacing.absent <= len(dates),
        "even": regular and spacing.absent <= len(dates) / 4,
    }
    return {merit for merit, holds in found.items() if holds}


def _dashed(text: str) -> str:
    text = re.sub(rf"^{WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    text = re.sub(MONTH, lambda month: f"-{month[0][:3]}-", text)
    text = re.sub(r"[-/.,:' 年月日]+", "-", text).strip("-")
    if quarter := re.fullmatch(r"(?:q([1-4])|([1-4])q)-?(\d{4}|\d\d)", text):
        month, year = 3 * int(quarter[1] or quarter[2]) - 2, quarter[3]
        return f"{year}-{month}" if len(year) == 4 else f"{MONTHS[month - 1]}-{year}"
    if quarter := re.fullmatch(r"(\d{4})-?(?:q([1-4])|([1-4])q)", text):
        return f"{quarter[1]}-{3 * int(quarter[2] or quarter[3]) - 2}"
    text = re.sub(r"^(\d{4})-?w(\d\d?)$", r"\1-w\2-1", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    return re.sub(r"^(\d{4})-?m(\d\d?)$", r"\1-\2", text)


def _parse(text: pd.Series, form: str) -> pd.Series:
    if form in _YEARLESS:
        text, form = f"{LEAP_YEAR}-" + text, f"%Y-{form}"
    # pandas would read "now" and "today" as the moment of the run.
    dates = pd.to_datetime(text.mask(text.isin(["now", "today"])), format=form, errors="coerce")
    return dates.mask(dates.dt.year < 100)
