"""Reading the seasons, regressors and priors that families take."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.checks import real_array, whole_number
from jaxfilter.core.diagonal import dense
from jaxfilter.core.labels import Labels, as_table, index_of, is_dated, labelled
from jaxfilter.core.matrices import covariance, shaped
from jaxfilter.core.pytree import Module, internal, replace
from jaxfilter.families.family import Change, Columns

MOST_STATES = 2000
MOST_LAGS = 50
MOST_RESPONSES = 100_000
_DEFAULT_HARMONICS = 6


def read_season(period: Any, harmonics: Any) -> dict[str, Any]:
    if period is None or (isinstance(period, numbers.Real) and period == 0):
        if harmonics is not None:
            raise ValueError("harmonics needs a seasonal period")
        return {"seasonal": None, "harmonics": None}
    if not isinstance(period, numbers.Real) or isinstance(period, bool):
        raise TypeError(f"seasonal must be the number of time steps in a period; got {period!r}")
    length = float(period)
    if not (length >= 2 and math.isfinite(length)):
        raise ValueError(f"seasonal must be a period of at least 2 time steps; got {period!r}")
    most = int(length // 2)
    if harmonics is not None:
        harmonics = whole_number("harmonics", harmonics, 1, most)
    elif not length.is_integer():
        harmonics = min(_DEFAULT_HARMONICS, most)
    return {"seasonal": int(length) if length.is_integer() else length, "harmonics": harmonics}


def read_regressors(given: Any) -> dict[str, Any]:
    names = None
    if isinstance(given, Mapping) and any(is_dated(index_of(x)) for x in given.values()):
        given = labelled("tables").side_by_side(given)
    rows = index_of(given := as_table(given))
    if isinstance(given, Mapping) and given:
        names, columns = list(given), [real_array(f"regressor {n!r}", given[n]) for n in given]
        if len(shapes := {column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise ValueError(f"regressors must be vectors of one length; got shapes {shapes}")
        given = (jnp if is_traced(columns) else np).stack(columns, axis=1)
    elif given is None or isinstance(given, Mapping):
        return {"regressors": None, "regressor_names": (), "row_index": None}
    names = list(getattr(given, "columns", names or []))
    array = real_array("regressors", given)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise ValueError(f"regressors must have shape (T,) or (T, k); got {array.shape}")
    names = list(map(str, names or (f"x{column}" for column in range(array.shape[1]))))
    if len(set(names)) < len(names):
        raise ValueError(f"regressors must have distinct names; got {names}")
    if not is_traced(array) and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        place = f"row {row}" + (f", {Labels(rows).of_row(row)}" if is_dated(rows) else "")
        raise ValueError(f"regressor {names[column]!r} is missing or infinite in {place}")
    return {"regressors": array, "regressor_names": tuple(names), "row_index": rows}


class WithRegressors(Module):
    """For a family whose fields are those that `read_regressors` gives."""

    row_index: Any = internal(default=None, init=False, role="transient")

    def with_columns(self: Any, change: Change) -> Any:
        """The family with other rows of its regressors."""
        if self.regressors is None:
            return self
        own = Columns("regressors", self.regressors, self.regressor_names, self.row_index)
        return replace(self, regressors=change(own))


def read_prior(mean: Any, cov: Any, states: int) -> Any:
    if cov is None:
        if mean is not None:
            raise ValueError("initial_mean needs an initial_cov, or the states are diffuse")
        return None
    mean, why = (
        checks.real_array("initial_mean", 0 if mean is None else mean),
        f"for {states} states",
    )
    mean = mean if mean.ndim else mean * np.ones(states, mean.dtype)
    cov = cov if np.ndim(cov) else cov * np.eye(states)
    mean = shaped("initial_mean", mean, (states,), why, False)
    return mean, dense(covariance("initial_cov", cov, states, why, varying=False))
