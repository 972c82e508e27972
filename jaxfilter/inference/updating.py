"""Carrying a fit's data past its last time step, for a forecast or for new observations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labels, as_table, index_of, is_dated, labelled
from jaxfilter.core.status import warn
from jaxfilter.core.timeline import Timeline
from jaxfilter.families.family import Columns, columns_of
from jaxfilter.families.options import read_regressors


class Beside(NamedTuple):
    """What the user gives for the new time steps, other than y."""

    regressors: Any = None
    exposure: Any = None
    inputs: Any = None
    times: Any = None


class NewRows(NamedTuple):
    first: int
    steps: int
    # Those of `labelled.aligning.Placing`, if they have dates.
    placing: Any = None


def reaching_ahead(fit: Any, steps: int, beside: Beside) -> tuple[Any, Covariates]:
    """The fit's family and covariates, with `steps` more rows."""
    family, covariates = _extended(fit, beside, rows_ahead(fit.labels, len(fit.y), steps, beside))
    return family and family.covering(Timeline(len(fit.y), steps)), covariates


def with_more_rows(fit: Any, more: Any, beside: Beside) -> tuple[Any, Labels, Any, Covariates]:
    """All of y, its labels, and the family and covariates that cover it."""
    is_regular = fit.family is not None and "dt" not in fit.covariates.rows
    y, labels, new = joined(fit.y, fit.labels, more, is_regular)
    family, covariates = _extended(fit, beside, new)
    return y, labels, family and family.covering(Timeline.along(len(y), labels.rows)), covariates


def rows_ahead(labels: Labels, rows: int, steps: int, beside: Beside) -> NewRows:
    if beside.times is None and labels.rows is not None and any(x is not None for x in beside):
        return NewRows(rows, steps, labelled("aligning").ahead_of(labels.rows, steps))
    return NewRows(rows, steps)


def joined(
    y: Any, labels: Labels, more: Any, is_regular: bool, revising: bool = False
) -> tuple[Any, Labels, NewRows]:
    index = index_of(more := as_table(more))
    if labels.series and (given := Labels.of(more).series):
        if lacking := [name for name in labels.series if name not in given]:
            if len(given) > 1 or len(labels.series) > 1:
                raise ValueError(f"y lacks the columns {lacking}, which the fit has")
        else:
            more = more.iloc[:, [given.index(name) for name in labels.series]]
    if np.ndim(more) == 0 or (index is None and np.shape(more) == y.shape[1:]):
        more = checks.real_array("y", more).reshape(1, -1)  # one time step
    more = checks.observations(more, y.shape[1]).astype(y.dtype)
    if labels.rows is None or is_traced((y, more)):
        xp: Any = jnp if is_traced((y, more)) else np
        return xp.concatenate([y, more]), labels._replace(rows=None), NewRows(len(y), len(more))
    notes: list[str] = []
    whole, rows, placing = labelled("aligning").appended(
        np.asarray(y), labels.rows, np.asarray(more), index, is_regular, notes
    )
    for note in () if revising else notes:
        warn(note)
    labels = labels._replace(rows=rows, notes=(*labels.notes, *notes))
    return whole, labels, NewRows(len(y), len(whole) - len(y), placing)


def with_new_columns(holder: Any, beside: Beside, new: NewRows) -> Any:
    """A family, or the like, whose regressors and exposure go on as `beside` says."""
    held = columns_of(holder) if holder is not None else []
    given = {}
    for argument in ("regressors", "exposure"):
        own, value = [x for x in held if x.argument == argument], getattr(beside, argument)
        if value is not None and not own:
            raise TypeError(f"{argument} is given, but the model has none that vary in time")
        if value is not None:
            given[argument] = _read(argument, value, own, new)
        elif own and (reach := min(len(x.values) for x in own)) < new.first + new.steps:
            raise ValueError(
                f"the model has {argument} for {reach:,} rows, and {new.first + new.steps:,} are "
                f"needed; pass {argument}= for the {new.steps:,} new time steps"
            )

    def continued(columns: Columns) -> Any:
        if columns.argument not in given:
            return columns.values
        values, names = given[columns.argument]
        values = values[:, [names.index(name) for name in columns.names]] if names else values
        xp: Any = jnp if is_traced((values, columns.values)) else np
        old = columns.values
        parts = old[: new.first], values.astype(old.dtype), old[new.first + len(values) :]
        return xp.concatenate(parts)

    return holder.with_columns(continued) if given else holder


def _extended(fit: Any, beside: Beside, new: NewRows) -> tuple[Any, Covariates]:
    inputs = new.placing.inputs(beside.inputs) if new.placing else beside.inputs
    covariates = fit.covariates
    if new.steps:
        covariates = covariates.followed_by(inputs, beside.times, new.steps, fit.y.dtype)
    return with_new_columns(fit.family, beside, new), covariates


def _read(argument: str, value: Any, own: list[Columns], new: NewRows) -> tuple[Any, list[str]]:
    """The rows for the new time steps, and the names of their columns."""
    wanted = list(dict.fromkeys(name for columns in own for name in columns.names))
    is_named = isinstance(value := as_table(value), Mapping) or hasattr(value, "columns")
    if is_named and wanted:
        keys = {str(key): key for key in value}
        if all(name in keys for name in wanted):
            chosen = [keys[name] for name in wanted]
            value = {x: value[x] for x in chosen} if isinstance(value, Mapping) else value[chosen]
        elif wanted != [f"x{at}" for at in range(len(wanted))]:  # which stand for no names
            raise ValueError(f"{argument} must have the columns {wanted}; got {list(keys)}")
    if hasattr(value, "dropna") and new.placing and is_dated(value.index):
        value = value.dropna()
    values, _, index = read_regressors(value).values()
    if values.shape[1] != (width := len(wanted) or own[0].values.shape[1]):
        raise ValueError(f"{argument} must have {width} columns; got shape {values.shape}")
    if new.placing:
        return new.placing.rows(argument, values, index), wanted
    if len(values) != new.steps:
        raise ValueError(
            f"{argument} must have {new.steps:,} rows, one for each new time step; got "
            f"{len(values):,}"
        )
    return values, wanted
