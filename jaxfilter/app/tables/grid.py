"""Putting a file's rows in time order, with messages that name its lines."""

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.labelled.arranging import RepeatedTimesError, TimesError, lay_out

_ROW_ORDER = "pass --time none to take the rows as evenly spaced"


def arrange(
    values: pd.DataFrame, times: pd.Series, regular: bool, notes: list[str]
) -> tuple[pd.DataFrame, float | None]:
    """Return the values, which are indexed by line, indexed by time instead, and the season."""
    index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex) and (index.nanosecond == 0).all():
        index = index.as_unit("us")
    try:
        layout = lay_out(index, notes, regular)
    except RepeatedTimesError as error:
        first, second = times.index[error.rows]
        raise InputError(
            f"Lines {first} and {second} have the same time, {error.times[0]}; keep one row for "
            f"each time and one column for each series, or {_ROW_ORDER}."
        ) from None
    except TimesError as error:
        lines = times.index[error.rows]
        pair = (f"{time} (line {line})" for time, line in zip(error.times, lines, strict=True))
        raise InputError(
            f"{error.template.format(*pair)}; correct them, or {_ROW_ORDER}."
        ) from None
    limits.check_shape(len(layout.index), len(values.columns))
    placed = np.full((len(layout.index), len(values.columns)), np.nan)
    placed[layout.places] = values.to_numpy()[layout.order]
    return pd.DataFrame(placed, layout.index, values.columns), layout.season
