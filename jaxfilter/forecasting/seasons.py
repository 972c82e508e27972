"""The seasons that a series may have, by its dates or by its periodogram."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

_YEAR = 365.25
_LONGEST = 1000  # that a periodogram may propose
_HARMONICS = 6
# What a harmonic must add to the periodogram, in multiples of the level around it.
_CHARGE = 3.0
_FEWEST_ROWS = 12

Seasons = tuple[float, ...]


def whole(period: float) -> float:
    return int(period) if float(period).is_integer() else float(period)


def of_calendar(season: float, is_within_a_day: bool, rows: int) -> Seasons:
    """The shortest cycle of the dates, and the next, where the rows are enough to show them."""
    longer = 7 * season if is_within_a_day else {7: _YEAR, 5: _YEAR * 5 / 7}.get(int(season))
    periods = [season] * (rows > season) + ([longer] if longer and rows >= 2 * longer else [])
    return tuple(map(whole, periods))


def subsets(periods: Seasons) -> list[Seasons]:
    """Those to compare. Each model can also do without its seasons, so none need be empty."""
    sizes = range(1, len(periods) + 1)
    return [x for size in sizes for x in itertools.combinations(periods, size)] or [()]


def proposed(y: Float[np.ndarray, " T"]) -> list[float]:
    """The whole period that stands out most, if any, and a divisor that does nearly as well."""
    periods = np.arange(2, min(len(y) // 3, _LONGEST) + 1)
    gains = strengths(y, periods)
    if not len(periods) or gains.max() < 3 + np.log(len(y)):
        return []
    best = periods[gains.argmax()]
    shortest = periods[(best % periods == 0) & (gains >= 0.7 * gains.max())][0]
    return sorted({int(shortest), int(best)})


def strengths(y: Float[np.ndarray, " T"], periods: Float[np.ndarray, " n"]) -> np.ndarray:
    """About the log-likelihood that each season would gain, less a charge for its harmonics.

    This is Whittle's approximation, on the changes. A season must show at its own frequency.
    """
    seen = np.flatnonzero(~np.isnan(y))
    if len(seen) < _FEWEST_ROWS or not np.ptp(y[seen]):
        return np.zeros(len(periods))
    changes = np.diff(np.interp(np.arange(seen[0], seen[-1] + 1), seen, y[seen] / np.ptp(y[seen])))
    changes = (changes - changes.mean()) * np.hanning(len(changes) + 2)[1:-1] ** 0.5
    fine = 8
    power = np.abs(np.fft.rfft(changes, fine * len(changes))) ** 2
    usual = median_filter(power[::fine], min(31, len(changes) // 2 | 1), mode="mirror") / np.log(2)
    frequencies = np.arange(1, _HARMONICS + 1) / np.asarray(periods)[:, None]
    at = np.minimum(np.rint(frequencies * fine * len(changes)).astype(int), len(power) - 1)
    gains = power[at] / (usual[at // fine] + 1e-12) - _CHARGE
    return np.where(gains[:, 0] > 0, gains.sum(1, where=frequencies <= 0.5), 0)
