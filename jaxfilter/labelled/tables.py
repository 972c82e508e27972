"""Tables as users have them in Python: pandas or polars, dated by an index or by a column."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxfilter.core.labels import index_of, is_dated


def as_pandas(table: Any) -> Any:
    if hasattr(table, "collect"):
        table = table.collect()
    return table if isinstance(table, pd.Series | pd.DataFrame) else table.to_pandas()


def indexed(table: Any) -> Any:
    """With its one column of dates, if it has that beside others, as the index."""
    table = as_pandas(table)
    if table.ndim == 1 or table.shape[1] < 2 or is_dated(table.index):
        return table
    dates = date_columns(table)
    return table.set_index(dates[0]) if len(dates) == 1 else table


def date_columns(table: pd.DataFrame) -> list[Any]:
    others = (name for name, kind in table.dtypes.items() if kind.kind in "MO")
    return [name for name in others if is_dated(pd.Index(table[name].iloc[:1]))]


def side_by_side(columns: Mapping[Any, Any]) -> Any:
    """Dated columns on the dates that they share. Any other must fit them by position."""
    indexes = [x.index for x in columns.values() if is_dated(index_of(x))]
    if all(index.equals(indexes[0]) for index in indexes):
        plain = {name: getattr(x, "array", x) for name, x in columns.items()}
        is_even = all(len(x) == len(indexes[0]) for x in plain.values())
        return pd.DataFrame(plain, indexes[0]) if is_even else columns
    if len(indexes) < len(columns):
        raise ValueError("the regressors have different dates, so each of them needs its dates")
    shared = pd.concat(columns, axis=1, join="inner")
    if shared.empty:
        raise ValueError("the regressors have no date in common")
    return shared


def stacked(indexes: list[pd.Index]) -> pd.Index:
    return indexes[0].append(indexes[1:])
