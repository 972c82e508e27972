"""Placing dates that give only two digits of their year, or none."""

import numpy as np
import pandas as pd

from jaxfilter.labelled.spacing import find_spacing

# Dates of no stated year are first read in this one, which has a 29 February.
LEAP_YEAR = 2000
_LAST_SHORT_YEAR = 2040
# Plainly not the true year. Between them, these start on every weekday, as leap years and not.
_STAND_IN_YEARS = range(1900, 1929)


def settle_century(dates: pd.Series, notes: list[str]) -> pd.Series:
    """Place two-digit years in the shortest run that holds them all, so 68 is next to 69."""
    years = np.unique(dates.dt.year % 100)
    last = 2000 + years[np.diff(years, append=years[0] + 100).argmax()]
    last -= 100 * (last > _LAST_SHORT_YEAR)
    for _ in range(2):
        dates = dates.mask(dates.dt.year > last, dates - pd.DateOffset(years=100))
    notes.append(f"Read two-digit years as {dates.min().year} to {dates.max().year}.")
    return dates


def in_some_year(dates: pd.Series, notes: list[str]) -> pd.Series:
    """Move dates from ``LEAP_YEAR`` to a year that leaves the fewest gaps between them."""
    midnights = dates.dt.normalize()
    codes, days = pd.factorize(midnights)
    # The run may pass New Year. It starts after a long gap, or else where the file does.
    ordered = days.sort_values()
    gaps = np.diff(ordered.day_of_year, prepend=ordered.day_of_year[-1] - 366)
    newest_first = (np.diff(days.day_of_year) < 0).sum() > len(days) / 2
    start = ordered[gaps.argmax()] if gaps.max() > 31 else days[-1 if newest_first else 0]

    def placed(year: int) -> pd.DatetimeIndex:
        fields = {"year": year + (days < start), "month": days.month, "day": days.day}
        return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))

    def flaws(candidate: pd.DatetimeIndex) -> tuple[int, int]:
        spacing = find_spacing(candidate.sort_values())
        return spacing.uneven.sum(), spacing.absent

    best = min((each for each in map(placed, _STAND_IN_YEARS) if not each.hasnans), key=flaws)
    notes.append(f"The dates state no year, so {best.min().year} stands in for it.")
    return (dates - midnights) + best.to_numpy()[codes]
