"""Dates that are spread over columns, such as a year and a month or week."""

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import ROW_ORDER, TEXT, first_cell
from jaxfilter.app.tables.date_spellings import MONTHS

_RANGES = {
    "year": (1000, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
}
# The US Bureau of Labor Statistics files each year's average as one more month or quarter.
_YEARLY_AVERAGES = {"month": "M13", "quarter": "Q05"}
_MONTH_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)


def from_parts(columns: dict[str, pd.Series]) -> pd.Series:
    """Return the dates that a year makes with the other columns, which are given by role."""
    parts = {role: _read_part(role, column) for role, column in columns.items()}
    if "week" in parts:
        return from_weeks(parts["year"], parts["week"], columns["week"])
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
    starts = from_months(parts["year"], month)
    dates = starts + pd.to_timedelta(parts.get("day", 1) - 1, unit="D")
    overflows = dates.dt.month != month
    if overflows.any():
        raise InputError(
            f"{first_cell(columns['day'], overflows)} gives no valid date; correct it."
        )
    return dates + time_of_day(columns)


def time_of_day(columns: dict[str, pd.Series]) -> pd.Series | pd.Timedelta:
    hour, minute = (
        _read_part(role, columns[role]) if role in columns else 0 for role in ("hour", "minute")
    )
    return pd.to_timedelta(60 * hour + minute, unit="min")


def from_months(year: pd.Series, month: pd.Series) -> pd.Series:
    months = (12 * (year - 1970) + month - 1).to_numpy("int64").astype("datetime64[M]")
    return pd.Series(months.astype("datetime64[us]"), year.index)


def from_weeks(year: pd.Series, week: pd.Series, shown: pd.Series) -> pd.Series:
    """Return the first day of each ISO week, or US epidemiological week if only those fit."""
    years = (year.to_numpy("int64") - 1970).astype("datetime64[Y]")
    for first_day in ("Mon", "Sun"):
        # Either way, week 1 is the one that holds 4 January.
        start, next_start = (
            np.busday_offset(
                each.astype("datetime64[D]") + np.timedelta64(3, "D"), 0, "backward", first_day
            )
            for each in (years, years + np.timedelta64(1, "Y"))
        )
        dates = start + np.timedelta64(7, "D") * (week.to_numpy("int64") - 1)
        if (dates < next_start).all():
            return pd.Series(dates.astype("datetime64[us]"), year.index)
    too_late = pd.Series(dates >= next_start, shown.index)
    raise InputError(f"{first_cell(shown, too_late)} is a week that its year lacks; correct it.")


def month_numbers(text: pd.Series) -> pd.Series:
    """Return 1 to 12 for the name of a month, and NaN for anything else."""
    text = text.str.lower()
    is_name = text.str.fullmatch(_MONTH_NAME, na=False)
    return (
        text.str[:3].where(is_name).map(dict(zip(MONTHS, range(1, 13), strict=True))).astype(float)
    )


def yearly_averages(columns: dict[str, pd.Series]) -> np.ndarray:
    """Mark the rows that sum up a year, and so have no place among its months or quarters."""
    marked = np.zeros(len(columns["year"]), bool)
    for role, code in _YEARLY_AVERAGES.items():
        if role in columns:
            marked |= columns[role].isin([code]).to_numpy()
    return marked


def _read_part(role: str, column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct).astype(TEXT).str.lower()
    if role == "month":
        by_name = {month: str(number) for number, month in enumerate(MONTHS, start=1)}
        text = text.str[:3].map(by_name).astype(TEXT).fillna(text)
    if role in ("quarter", "month", "week"):
        text = text.str.removeprefix(role[0])
    values = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    invalid = (~values.between(*_RANGES[role]) | (values % 1 != 0)).to_numpy()
    if invalid.any():
        cell = first_cell(column, pd.Series(invalid[codes], column.index))
        raise InputError(f"{cell} is not a valid {role}; correct it, or {ROW_ORDER}.")
    return pd.Series(values.to_numpy("int64")[codes], column.index)
