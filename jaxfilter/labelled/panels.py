"""A table of several series, long or wide, as one table for each."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.core import checks
from jaxfilter.core.labels import is_dated
from jaxfilter.core.status import warn
from jaxfilter.labelled import undated
from jaxfilter.labelled.tables import as_pandas, date_columns


class Roles(NamedTuple):
    """The user's names for the columns of a table."""

    id: Hashable | None = None
    time: Hashable | None = None
    column: Hashable | None = None
    regressors: Sequence[Hashable] = ()


def split(y: Any, roles: Roles, together: bool = False) -> dict[Hashable, pd.DataFrame]:
    """Each series, with its regressors after it. One that stands alone is under None.

    With `together`, the columns of a wide table stay one series of vectors.
    """
    if isinstance(y, Mapping):
        if roles.id is not None or not y:
            raise ValueError("a dict must hold a series for each name, and takes no id")
        found = {name: split(one, roles, together) for name, one in y.items()}
        for name in (name for name, own in found.items() if None not in own):
            raise ValueError(f"y[{name!r}] holds several series; each entry must be one")
        return {name: own[None] for name, own in found.items()}
    table, roles = _with_roles(as_frame(y), roles)
    rest = [x for x in table if x not in (roles.id, *roles.regressors)]
    numeric = [x for x in rest if table[x].dtype.kind in "biuf"]
    chosen = numeric if roles.column is None else [roles.column]
    if roles.id is None and roles.column is None and len(numeric) < len(rest):
        text = next(x for x in rest if x not in numeric)
        raise ValueError(
            f"the column {text!r} holds no numbers. If it names each row's series, pass "
            f"id={text!r}; if it holds dates, convert it with pandas.to_datetime; or else name "
            "the values with column="
        )
    if not chosen or (roles.id is not None and len(chosen) > 1):
        raise ValueError(f"name the values with column=, and any times with time=; y has {rest}")
    values = _numbers(table[[*chosen, *roles.regressors]])
    if roles.id is not None:
        if table[roles.id].isna().any():
            raise ValueError(f"the column {roles.id!r} is missing in some rows")
        groups = table.groupby(roles.id, sort=False, observed=True).indices
        parts = {name: values.iloc[rows] for name, rows in groups.items()}
        index = values.index
        if roles.time is not None or is_dated(index) or undated.is_numbered_time(index):
            return parts
        doubts = (
            f"For {n!r}: {note}" for n, x in parts.items() for note in undated.doubts(x.index)
        )
        if doubt := next(doubts, None):
            warn(doubt)
        return {name: x.reset_index(drop=True) for name, x in parts.items()}
    if len(chosen) == 1 or together:
        return {None: values}
    return {name: values[[name, *roles.regressors]] for name in chosen}


def by_series(table: Any, roles: Roles) -> Callable[[Hashable], Any]:
    """Each series' rows of a long table, or else all of `table` for every one."""
    if not hasattr(table, "columns"):
        table = with_dates(table, "regressors")
        return lambda _: table
    table = as_pandas(table)
    names = [*table, *table.index.names]
    own = Roles(
        roles.id if roles.id in names else None, roles.time if roles.time in names else None
    )
    table, own = _with_roles(table, own, "regressors")
    if own.id is None:
        return lambda _: table
    rows, rest = table.groupby(own.id, observed=True).indices, table.drop(columns=own.id)

    def of(name: Hashable) -> pd.DataFrame:
        if name not in rows:
            raise ValueError("regressors has no rows for it")
        return rest.iloc[rows[name]]

    return of


def with_dates(value: Any, name: str) -> Any:
    """A table, or a dict of them, with any dates that it has as text read into its index."""
    if isinstance(value, Mapping):
        return {key: with_dates(x, name) for key, x in value.items()}
    if type(value).__module__.partition(".")[0] not in ("pandas", "polars"):
        return value
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return value
    return _by_dates(as_pandas(value), name, ())


def as_frame(y: Any) -> pd.DataFrame:
    if type(y).__module__.partition(".")[0] not in ("pandas", "polars"):
        values = np.asarray(checks.real_array("y", y))
        if values.ndim not in (1, 2) or not values.size:
            checks.observations(values)
        return pd.DataFrame(values, columns=[""] if values[0].size == 1 else None)
    table = as_pandas(y)
    table = table.to_frame(table.name or "") if table.ndim == 1 else table
    if table.empty or not table.columns.is_unique:
        raise ValueError("y is empty" if table.empty else "y has two columns of the same name")
    return table


def _with_roles(
    table: pd.DataFrame, roles: Roles, argument: str = "y"
) -> tuple[pd.DataFrame, Roles]:
    """The table indexed by time. An index of two levels holds the series and the time."""
    if table.index.nlevels == 2 and roles.id is None:
        names = [x or f"level_{at}" for at, x in enumerate(table.index.names)]
        table = table.rename_axis(names)
        marks = [(is_dated(x), undated.is_date_text(x)) for x in table.index.levels]
        first, second = names[::-1] if marks[0][0] or marks[0] > marks[1] else names
        roles = roles._replace(id=first, time=roles.time or second)
    if table.index.nlevels > 1 or table.index.name in {roles.id, roles.time} - {None, *table}:
        table = table.reset_index()
    given = roles._asdict() | {"regressors": None}
    for role, name in (*given.items(), *(("regressors", x) for x in roles.regressors)):
        if name is not None and name not in table:
            hint = checks.suggestion(str(name), list(map(str, table)))
            raise ValueError(f"{role} names {name!r}, but y has the columns {list(table)}{hint}")
    if roles.time is None:
        return _by_dates(table, argument, (roles.id, roles.column, *roles.regressors)), roles
    times = table[roles.time]
    if times.dtype.kind == "O" and not is_dated(pd.Index(times.iloc[:1])):
        times = undated.iso_dates(times, f"the column {roles.time!r}")
    return table.drop(columns=roles.time).set_axis(pd.Index(times)), roles


def _by_dates(table: Any, argument: str, taken: Sequence[Hashable]) -> Any:
    """Indexed by its dates, if it has any outside the columns that are `taken`."""
    if is_dated(table.index):
        return table
    names = []
    if table.ndim == 2 and table.shape[1] > 1:
        parsed = date_columns(table)
        names = [n for n, x in table.items() if n in parsed or undated.is_date_text(x)]
        names = [name for name in names if name not in taken]
    if len(names) > 1:
        raise ValueError(f"{argument} has several columns of dates, {names}; name one with time=")
    if not names:
        return table.set_axis(undated.dated_index(table.index, argument))
    table = table.set_index(names[0])
    if is_dated(table.index):
        return table
    return table.set_axis(undated.iso_dates(table.index, f"the column {names[0]!r}"))


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    for name in (name for name in table if table[name].dtype.kind not in "biuf"):
        raise TypeError(f"the column {name!r} must hold numbers; got {table[name].dtype}")
    return pd.DataFrame(table.to_numpy(float, na_value=np.nan), table.index, table.columns)
