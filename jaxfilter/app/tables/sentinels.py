"""Noticing numbers, such as -999, that seem to stand for a missing value."""

import re

import numpy as np
import pandas as pd

from jaxfilter.app.tables.cells import listed

_NINES = re.compile(r"-?(?:9{3,}(?:\.9+)?|99\.9+|9\.99+)|-99|-9\.9|-0\.99+")


def note_sentinels(values: pd.DataFrame, notes: list[str]) -> None:
    """Note each run of nines that lies far outside the rest of its column."""
    columns_by_code: dict[str, list[str]] = {}
    for name, column in values.items():
        numbers = column.to_numpy()
        for extreme in {np.fmin.reduce(numbers), np.fmax.reduce(numbers)}:
            code = f"{extreme:.7g}"  # No more digits than float32 holds.
            if _NINES.fullmatch(code) and _stands_apart(extreme, numbers):
                columns_by_code.setdefault(code, []).append(str(name))
    for code, names in columns_by_code.items():
        notes.append(
            f"{code} in {listed(names)} looks like a code for missing, but was kept as a number; "
            f"if it is one, pass --missing {code}."
        )


def _stands_apart(extreme: float, numbers: np.ndarray) -> bool:
    rest = numbers[(numbers != extreme) & ~np.isnan(numbers)]
    if len(rest) == 0 or extreme < 0 <= rest.min():
        return extreme < 0
    return np.abs(rest - extreme).min() > np.ptp(rest) > 0
