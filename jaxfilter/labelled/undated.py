"""Times that pandas does not hold as dates: text, and numbers such as years."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.labelled.arranging import time_text
from jaxfilter.labelled.spacing import find_spacing

_YEAR = r"(1[7-9]|20)\d\d"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ISO = re.compile(r"\d{4}([-/]\d\d?([-/]\d\d?([T ].*)?)?|\d{4})?")
_ANY_DATE = re.compile(
    "|".join(
        [
            r"\d{1,4}([-/.])\d\d?\1\d{1,4}([T ,].*)?",
            rf"{_YEAR}([01]\d([0-3]\d)?|[-/. ]\d\d?|[- ]?[QMWH]\d\d?|[-/ ]{_MONTH}.*)?",
            rf"(\d\d?[-/. ]|[QH]\d[-/ ]?){_YEAR}",
            rf"([a-z]+,? )?(\d\d?[-/. ]*)?{_MONTH}[-/ ,]*\d.*",
        ]
    ),
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r"t|yr|(year|quarter|month|week|day|hour|date|time|time_?step|step|period)s?", re.IGNORECASE
)
_FIRST_YEAR, _LAST_YEAR = 1700, 2100
_SAMPLE = 20


def is_date_text(values: pd.Index | pd.Series | None) -> bool:
    """Whether most of the first values are text that reads as dates, in any spelling."""
    if values is None or values.dtype.kind not in "OU" or isinstance(values, pd.MultiIndex):
        return False
    first = list(values.dropna().array[:_SAMPLE])
    dates = [x for x in first if isinstance(x, str) and _ANY_DATE.fullmatch(x.strip())]
    return 2 * len(dates) > len(first)


def iso_dates(text: pd.Index | pd.Series, what: str) -> pd.Index:
    """Only the year first is read, as 01/02/2024 may be either of two days."""
    codes, distinct = pd.factorize(np.asarray(text, object))
    words = pd.Index([str(x).strip() for x in distinct], object)
    advice = "convert it with pandas.to_datetime"
    try:
        dates = pd.to_datetime(words, format="ISO8601", errors="coerce")
    except ValueError:
        dates = words
    if not isinstance(dates, pd.DatetimeIndex):
        raise ValueError(f"{what} has several offsets from UTC; {advice} and utc=True")
    is_iso = np.array([bool(_ISO.fullmatch(x)) for x in words], bool)
    for word in words[dates.isna() | ~is_iso][:1]:
        raise ValueError(
            f"{what} holds text, and {word!r} is not an ISO date such as '2024-01-31'; {advice} "
            "and its format="
        )
    return dates.take(codes, fill_value=pd.NaT).rename(text.name)


def dated_index(index: Any, name: str) -> Any:
    return iso_dates(index, f"the index of {name}") if is_date_text(index) else index


def is_numeric(index: pd.Index | None) -> bool:
    return index is not None and len(index) > 0 and index.dtype.kind in "iuf"


def is_numbered_time(index: Any) -> bool:
    """Years, or numbers under a name such as "week". Others may be a table's old row numbers."""
    return is_numeric(index) and (_are_years(index) or bool(_TIME_NAME.fullmatch(str(index.name))))


def is_time_grid(index: pd.Index) -> bool:
    """Whether numbers plainly count time steps, which codes such as 202412 and 202501 do not."""
    if not is_numbered_time(index) or not index.is_unique or index.hasnans:
        return False
    if np.isinf(index.to_numpy(float)).any():
        return False
    return _are_years(index) or 2 * find_spacing(index.sort_values()).absent <= len(index)


def is_full_grid(index: pd.Index) -> bool:
    if not (is_time_grid(index) and index.is_monotonic_increasing):
        return False
    spacing = find_spacing(index)
    return not (spacing.absent or spacing.uneven.any())


def numbers_more_of(grid: pd.Index, new: Any) -> bool:
    """Whether the numbers `new` say where their rows belong among the time steps of `grid`."""
    return is_numbered_time(new) and is_full_grid(grid)


def backwards(index: pd.Index) -> list[str]:
    if index.is_monotonic_increasing or index.hasnans:
        return []
    at = int((index[1:] < index[:-1]).argmax())
    return [
        f"The index of y runs backwards from {time_text(index[at])} to "
        f"{time_text(index[at + 1])}, and its rows are taken in that order; sort them first."
    ]


def doubts(index: pd.Index) -> list[str]:
    """What an index with no dates says against taking each row as the next time step."""
    if is_date_text(index):
        return [
            "The index of y is text, so its dates are not read and its rows are taken as they "
            "come; convert it with pandas.to_datetime."
        ]
    if not is_numeric(index):
        return []
    if index.is_monotonic_increasing and is_time_grid(index) and not is_full_grid(index):
        return ["The index of y has uneven steps, but each row is taken as one time step."]
    return backwards(index)


def _are_years(index: pd.Index) -> bool:
    return bool(not index.hasnans and index.min() >= _FIRST_YEAR and index.max() <= _LAST_YEAR)
