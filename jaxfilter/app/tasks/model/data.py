"""The observations of a model's run, and the inputs and times beside them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import find_name, quoted
from jaxfilter.app.tasks.model.schema import ModelConfig
from jaxfilter.app.tasks.source import read_source


class Data(NamedTuple):
    frame: pd.DataFrame
    future: pd.Index
    whole: dict[str, Any]  # the verbs' `inputs` and `times`, with the forecast's rows
    notes: tuple[str, ...]

    @property
    def past(self) -> dict[str, Any]:
        return {name: rows[: len(self.frame)] for name, rows in self.whole.items()}


def read_data(config: ModelConfig) -> Data:
    chosen = [*config.column, *config.inputs] if config.column else None
    table = read_source(config, chosen, regular=not config.times)
    inputs = table.frame[[find_name(name, table.frame.columns) for name in config.inputs]]
    frame, whole = table.frame.drop(columns=list(inputs)), {}
    if config.inputs:
        if (gaps := inputs.isna().any()).any():
            raise InputError(
                f"The input {quoted(str(gaps.idxmax()))} must have a value in every row."
            )
        whole["inputs"] = inputs.to_numpy(float)
    if config.times:
        since = frame.index - frame.index[0]
        whole["times"] = np.asarray(
            since / pd.Timedelta(days=1) if since.dtype.kind == "m" else since
        )
    if not (whole and config.forecast):
        future = table.future(config.forecast) if config.forecast else frame.index[:0]
        return Data(frame, future, whole, table.notes)
    if len(frame) <= config.forecast or frame.iloc[-config.forecast :].notna().any(axis=None):
        raise InputError(
            f"To forecast with inputs or times, end the file with {config.forecast} rows that "
            "give them, and have no observations."
        )
    return Data(frame.iloc[: -config.forecast], frame.index[-config.forecast :], whole, table.notes)
