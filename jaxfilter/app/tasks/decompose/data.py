"""The table, split into the series to fit, their regressors and the rows to forecast."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import find_name
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.app.tasks.source import read_source
from jaxfilter.text import counted


@dataclass(frozen=True)
class Data:
    """What the fits need from the file.

    Attributes:
        targets: The series to decompose.
        future: The times to forecast.
        regressors: Finite values for the rows of ``targets`` and then of ``future``.
        drifting, exposure: Likewise.
        unusable: The rows of ``targets`` that lack a regressor, which the fits take as missing.
        season: Rows per cycle by the dates, or None.
    """

    targets: pd.DataFrame
    future: pd.Index
    regressors: dict[str, np.ndarray]
    drifting: dict[str, np.ndarray]
    exposure: np.ndarray | None
    unusable: np.ndarray
    season: float | None


def read_data(config: DecomposeConfig, notes: list[str]) -> Data:
    roles = config.regressor, config.drifting, [config.exposure] if config.exposure else []
    given = [name for role in roles for name in role]
    table = read_source(config, [*config.column, *given] if config.column else None)
    notes.extend(table.notes)
    frame = table.frame
    found = {name: find_name(name, frame.columns, "numeric column") for name in given}
    names = list(found.values())
    regressors = frame[list(dict.fromkeys(names))]
    targets = frame.drop(columns=names)
    if targets.columns.empty:
        raise InputError("Every numeric column is a regressor, so none is left to decompose.")
    for name in regressors:
        if regressors[name].isna().all():
            raise InputError(f"Regressor {name!r} has no values; leave it out.")

    if names and config.forecast:
        rows = _rows_before_forecast(targets, regressors, config.forecast)
        targets, regressors = targets.iloc[:rows], regressors.iloc[: rows + config.forecast]
        future = regressors.index[rows:]
    else:
        future = table.future(config.forecast) if config.forecast else frame.index[:0]

    unusable = regressors.isna().any(axis="columns").to_numpy()[: len(targets)]
    if lost := int(targets[unusable].notna().any(axis="columns").sum()):
        notes.append(f"Took {counted(lost, 'row')} as missing, for lack of a regressor's value.")
    values = {name: column.fillna(0.0).to_numpy() for name, column in regressors.items()}
    fixed, drifting, exposure = ({found[x]: values[found[x]] for x in role} for role in roles)
    fixed = {name: column for name, column in fixed.items() if name not in drifting}
    exposed = next(iter(exposure.values()), None)
    return Data(targets, future, fixed, drifting, exposed, unusable, table.season)


def _rows_before_forecast(targets: pd.DataFrame, regressors: pd.DataFrame, steps: int) -> int:
    observed = np.flatnonzero(targets.notna().any(axis="columns"))
    rows = int(observed[-1]) + 1 if observed.size else len(targets)
    complete = regressors.iloc[rows:].notna().all(axis="columns")
    available = int(complete.cummin().sum())
    if available < steps:
        raise InputError(
            f"A forecast of {counted(steps, 'step')} needs the regressors' future values, and the "
            f"file has them for {available:,}; end it with rows that hold the regressors and "
            "leave the other columns empty."
        )
    return rows
