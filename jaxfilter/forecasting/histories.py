"""Each series of a table, in time order and ready to fit."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfilter.core import checks
from jaxfilter.core.labels import Labels, is_dated
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.status import warn
from jaxfilter.families.components.regression import Regression
from jaxfilter.families.family import Family
from jaxfilter.families.options import WithRegressors, read_regressors
from jaxfilter.labelled import aligning, undated
from jaxfilter.labelled.arranging import lacks_step, step_of, time_text, with_step
from jaxfilter.labelled.panels import Roles, split, with_dates

MOST_SERIES = 1_000_000


class History(WithRegressors):
    """A series with what goes with it: a family, or regressors, whose rows match its own."""

    y: Float[np.ndarray, "T n"]
    labels: Labels
    season: float | None = None  # by its dates
    family: Family | None = None
    regressors: Float[np.ndarray, "rows k"] | None = None
    regressor_names: tuple[str, ...] = static(default=())

    def until(self, rows: int) -> "History":
        """As it was known then. Regressors count as known in advance."""
        labels = self.labels._replace(rows=self.labels.rows[:rows])
        return replace(self, y=self.y[:rows], labels=labels)

    @property
    def is_constant(self) -> bool:
        return self.y.shape[1] == 1 and np.nanmin(self.y) == np.nanmax(self.y)


# A series that cannot be used has the reason in its place. One that stands alone is under None.
Histories = dict[Hashable, History | str]


def roles_of(id: Any, time: Any, column: Any, regressors: Any) -> Roles:
    regressors = [regressors] if isinstance(regressors, str) else regressors
    are_names = isinstance(regressors, list | tuple) and all(isinstance(x, str) for x in regressors)
    return Roles(id, time, column, tuple(regressors) if are_names else ())


def read(
    y: Any, family: Family | None, regressors: Any, roles: Roles, together: bool = False
) -> Histories:
    """Warn of what was done to the table, and raise if a series that stands alone is unusable."""
    is_named = roles.regressors or (isinstance(regressors, list | tuple) and not regressors)
    tables = split(y, roles, together)
    shared = read_regressors(None if is_named else with_dates(regressors, "regressors"))
    checks.whole_number("the number of series", len(tables), 1, MOST_SERIES)
    found: Histories = {}
    for name, table in tables.items():
        try:
            found[name] = history(table, family, shared, roles, trim=name is not None)
        except ValueError as error:
            if name is None:
                raise
            found[name] = str(error)
    noted = {
        n: x.labels.notes for n, x in found.items() if isinstance(x, History) and x.labels.notes
    }
    for note in noted.pop(None, ()):
        warn(note)
    for name in list(noted)[:1]:
        others = f" The rows of {len(noted) - 1:,} more series were arranged too." * (
            len(noted) > 1
        )
        warn(f"For {name!r}: {' '.join(noted[name])}{others}")
    return with_common_step(found)


def with_common_step(histories: Histories) -> Histories:
    """A series of one row takes the step that most of the others have."""
    ready = usable(histories)
    lone = {name: x for name, x in ready.items() if lacks_step(x.labels.rows)}
    steps = (
        Counter(filter(None, (step_of(x.labels.rows) for x in ready.values()))) if lone else None
    )
    if not steps:
        return histories
    ((step, _),) = steps.most_common(1)
    return histories | {
        name: replace(x, labels=x.labels._replace(rows=with_step(x.labels.rows, step)))
        for name, x in lone.items()
    }


def history(
    table: pd.DataFrame,
    family: Family | None,
    shared: dict[str, Any],
    roles: Roles,
    trim: bool,
    is_arranged: bool = False,
) -> History:
    """`table` ends in the columns of its own regressors. `trim` cuts it to its values."""
    width, notes = table.shape[1] - len(roles.regressors), list[str]()
    has_times = not is_arranged and (
        is_dated(table.index) or roles.time is not None or undated.is_time_grid(table.index)
    )
    if not (has_times or is_arranged):
        notes += undated.doubts(table.index)
    if has_times and not table.index.is_unique:
        aligning.require_distinct(table.index)
    holders = History(
        table, Labels(), None, family, shared["regressors"], shared["regressor_names"]
    )
    holders = replace(holders, row_index=shared["row_index"])
    season = None
    if has_times:
        table, placing = aligning.on_its_grid(table, notes, width)
        if placing is not None:
            holders, season = placing.columns(holders, notes), placing.season
            family = family and placing.columns(family, notes, reads_text=True)
    values = table.to_numpy(float, copy=True)
    y, X = values[:, :width], holders.regressors
    if np.isinf(values).any():
        raise ValueError(f"it is infinite at {time_text(table.index[np.isinf(values).any(1)][0])}")
    seen = np.flatnonzero(~np.isnan(y).all(1))
    if not seen.size:
        raise ValueError("the series has no values")
    first, end = (seen[0], seen[-1] + 1) if trim else (0, len(y))
    if first and _counts_rows(family, table.index):
        first = 0
    if roles.regressors:
        end, X = seen[-1] + 1, _own_regressors(y, values[:, width:], seen[-1] + 1, notes)
    names = tuple(map(str, roles.regressors)) or holders.regressor_names
    if X is not None and len(X) < end:
        raise ValueError(f"regressors has {len(X):,} rows, but y has {end:,}")
    if first and family is not None:
        family = family.with_columns(lambda x: x.values[0 if x.argument == "dates" else first :])
    columns = tuple(map(str, table.columns[:width]))
    titles = ((), columns[0]) if width == 1 else (columns, "")
    labels = Labels(table.index[first:end], *titles, notes=tuple(notes))
    X = None if X is None else np.asarray(X[first:], float)
    return History(y[first:end], labels, season, family, X, names)


def _counts_rows(family: Family | None, index: pd.Index) -> bool:
    """Whether a component places its events by counting from the first row, empty or not."""
    return any(
        isinstance(getattr(part, "at", None), int)
        or (getattr(part, "dates", b"") and not is_dated(index))
        for part in jax.tree.leaves(family, lambda x: isinstance(x, Regression))
        if isinstance(part, Regression) and part.made_from == "dates"
    )


def _own_regressors(y: np.ndarray, X: np.ndarray, end: int, notes: list[str]) -> np.ndarray:
    """They go on after the `end` of y for as long as they are complete. This marks gaps in `y`."""
    lacking = np.isnan(X).any(1)
    if lost := int((lacking & ~np.isnan(y).all(1)).sum()):
        notes.append(f"Took {lost:,} of its values as missing, for lack of a regressor.")
    y[lacking] = np.nan
    if np.isnan(y).all():
        raise ValueError("no row has both a value and all the regressors")
    return np.nan_to_num(X[: end + np.append(lacking[end:], True).argmax()])


def usable(histories: Histories) -> dict[Hashable, History]:
    return {name: one for name, one in histories.items() if isinstance(one, History)}
