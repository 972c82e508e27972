"""Growth rates, for the tasks whose models need stationary series."""

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import quoted
from jaxfilter.labelled.arranging import time_text

# The correlation of neighbouring values past which a series looks like a level.
_TRENDING = 0.98


def logarithm(column: pd.Series, instead: str = "") -> pd.Series:
    """Times 100, so that its changes are in per cent."""
    if not (wrong := column[column <= 0]).empty:
        raise InputError(
            f"{quoted(str(column.name))} has no growth rate: it is {wrong.iloc[0]:g} at "
            f"{time_text(wrong.index[0])}.{instead}"
        )
    return 100 * np.log(column)


def trending(frame: pd.DataFrame) -> list[str]:
    values = {name: column.dropna() for name, column in frame.items()}
    return [name for name, x in values.items() if x.nunique() > 3 and x.autocorr() > _TRENDING]
