"""The time steps of a series, with their dates if it has any. This needs no pandas."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxfilter.core.labels import index_of, is_dated

Dates = Shaped[np.ndarray, " T"]  # of datetime64[s]

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Timeline(NamedTuple):
    rows: int  # those of the data
    ahead: int = 0  # and of a forecast after them
    dates: Dates | None = None  # of the data

    @classmethod
    def of(cls, y: Any, ahead: int = 0) -> "Timeline":
        return cls.along(len(y), index_of(y), ahead)

    @classmethod
    def along(cls, rows: int, index: Any, ahead: int = 0) -> "Timeline":
        return cls(rows, ahead, read_dates("the index of y", index) if is_dated(index) else None)

    @property
    def length(self) -> int:
        return self.rows + self.ahead


def read_dates(name: str, given: Any) -> Dates:
    """By the wall clock, if they have a zone. A period gives its start."""
    given = getattr(getattr(given, "dt", None), "tz_localize", lambda _: given)(None)
    given = given.to_timestamp() if hasattr(given, "asfreq") and hasattr(given, "qyear") else given
    given = given.tz_localize(None) if getattr(given, "tz", None) is not None else given
    try:
        if np.asarray(given).dtype.kind in "biuf":
            raise TypeError("got numbers")
        return np.asarray(given, "datetime64[s]")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold dates: {error}") from None


def months_apart(dates: Dates) -> int | None:
    """The number of months in each step, if they go by months."""
    steps = np.unique(np.diff(dates.astype("datetime64[M]")))
    is_monthly = len(steps) == 1 and np.diff(dates).min() >= 28 * _DAY
    return int(steps[0].astype(int)) if is_monthly else None


def extended(dates: Dates, rows: int) -> Dates:
    """The first `rows` dates, which go on as they began: evenly, by months or by working days."""
    if len(dates) >= rows:
        return dates[:rows]
    counts, last = np.arange(1, rows - len(dates) + 1), dates[-1]
    days = dates.astype("datetime64[D]")
    if months := months_apart(dates):
        anchor = last.astype("datetime64[M]") + _are_month_ends(dates) * _MONTH
        future = (anchor + months * counts * _MONTH).astype(dates.dtype) + (
            last - anchor.astype(last.dtype)
        )
    elif len(steps := np.unique(np.diff(dates))) == 1:
        future = last + steps[0] * counts
    elif len(days) > 1 and np.array_equal(days[1:], np.busday_offset(days[:-1], 1, "forward")):
        future = np.busday_offset(days[-1], counts) + (last - days[-1])
    else:
        raise ValueError(
            f"{rows:,} dates are needed, and the {len(dates):,} given are not evenly spaced, so "
            "they cannot be continued; pass dates= that cover the forecast too"
        )
    return np.concatenate([dates, future])


def spans(dates: Dates) -> tuple[Dates, Dates]:
    """The first day of each time step, and the day after its last.

    Months that are dated by their last day end there. Any other step begins at its date.
    """
    days, steps = dates.astype("datetime64[D]"), np.unique(np.diff(dates))
    if months := months_apart(dates):
        first = dates.astype("datetime64[M]") - (months - 1) * _are_month_ends(dates) * _MONTH
        return first.astype(days.dtype), (first + months * _MONTH).astype(days.dtype)
    return days, days + (max(steps[0] // _DAY, 1) if len(steps) == 1 else 1) * _DAY


def _are_month_ends(dates: Dates) -> int:
    return int(((dates + _DAY).astype("datetime64[M]") > dates.astype("datetime64[M]")).all())
