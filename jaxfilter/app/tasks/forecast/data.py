"""The columns as the model sees them: withheld, logged and differenced."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import find_name, quoted
from jaxfilter.app.tasks.forecast.schema import ForecastConfig
from jaxfilter.labelled.arranging import time_text


@dataclass(frozen=True)
class Data:
    """``known`` is ``table`` without what is withheld. The masks have an entry for each column."""

    table: pd.DataFrame
    known: pd.DataFrame
    logged: np.ndarray
    differenced: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        values = self.known.to_numpy(copy=True)
        values[:, self.logged] = np.log(values[:, self.logged])
        return values

    @property
    def stationary(self) -> np.ndarray:
        levels = self.levels
        return np.where(self.differenced, np.diff(levels, axis=0, prepend=np.nan), levels)


def prepare(table: pd.DataFrame, config: ForecastConfig) -> Data:
    def marked(names: list[str]) -> np.ndarray:
        return table.columns.isin([find_name(name, table) for name in names])

    known = table.copy()
    for entry in config.withhold:
        name, _, rows = entry.rpartition(":")
        if not (name and rows.isdecimal() and len(rows) < 10 and 0 < int(rows) < len(table)):
            raise InputError(
                f"--withhold takes COLUMN:ROWS, with 1 to {len(table) - 1:,} rows; "
                f"got {quoted(entry)}."
            )
        known.loc[known.index[-int(rows) :], find_name(name, table)] = np.nan
    data = Data(table, known, marked(config.log), marked(config.difference))
    for name in table.columns[data.logged]:
        if not (wrong := known[name][known[name] <= 0]).empty:
            raise InputError(
                f"{quoted(name)} has no logarithm: it is {wrong.iloc[0]:g} at "
                f"{time_text(wrong.index[0])}."
            )
    for name, column in zip(table, data.stationary.T, strict=True):
        seen = column[~np.isnan(column)]
        # Steady growth gives changes that differ by rounding alone.
        if not len(seen) or np.ptp(seen) <= 1e-12 * np.abs(seen).max():
            what = "changes" if name in table.columns[data.differenced] else "values"
            fault = f"has {what} that are constant" if len(seen) else f"has no {what}"
            raise InputError(f"{quoted(name)} {fault}; choose the others with --column.")
    return data
