"""The adaptive estimators on an array or a stream. Both run the same transition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.core import checks
from jaxfilter.core.linalg import full_precision
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.status import Status, first_failure, raise_on_failure
from jaxfilter.methods.recursive import least_squares as regression
from jaxfilter.methods.recursive import varma as recursion
from jaxfilter.methods.recursive.base import Estimator
from jaxfilter.methods.recursive.filled import Joint, Triangular
from jaxfilter.methods.recursive.prediction_error import MA_PRIOR, PredictionError
from jaxfilter.models.varma import MOST_COEFFICIENTS, VARMA

ESTIMATORS = "prediction_error", "paper", "refined", "triangular"


class State(Module):
    """An estimator between two rows. A failure stays in `status`."""

    _estimator: Estimator | Float[Array, ""]  # least squares has only its forgetting factor
    _carry: Any
    status: Int[Array, ""]
    _width: int = static()


class VARMAPaths(recursion.Estimates):
    """Row t uses the data up to row t. `state` goes on from the last row."""

    status: Int[Array, ""]
    state: State


class RegressionPaths(regression.Estimates):
    status: Int[Array, ""]
    state: State


def varma(
    y: ArrayLike,
    p: int,
    q: int = 0,
    *,
    estimator: str = "prediction_error",
    intercept: bool = True,
    forgetting: ArrayLike = 1.0,
    scale: ArrayLike | None = None,
) -> VARMAPaths:
    """The coefficients of a VARMA(p, q) model and its noise covariance, after each row of `y`.

    Args:
        y: (T,) or (T, n), with NaN for a missing entry.
        p, q: The numbers of lagged values and lagged shocks.
        estimator: "prediction_error", or one of Cipra and Motyková's: "paper", "refined" or
            "triangular". Those are biased if values are missing.
        intercept: Whether each equation has a constant.
        forgetting: The factor by which each row discounts the earlier ones, up to 1.
        scale: A typical size for all series, or for each, about a centre of 0. By default each
            series' centre and scale come from its first five values.
    """
    y = checks.observations(y)
    dtype = jax.dtypes.canonicalize_dtype(y.dtype)
    state = _varma_state(y.shape[1], p, q, estimator, intercept, forgetting, scale, dtype)
    least = recursion.fewest_rows(VARMA(p, q, intercept), y.shape[1])
    if len(y) < least:
        raise ValueError(
            f"y has too few rows: {len(y)}, where p={p} and q={q} on {y.shape[1]} series need at "
            f"least {least}"
        )
    state, estimates = _checked(*_run(state, y))
    return VARMAPaths(**vars(estimates), status=state.status, state=state)


def start_varma(
    series: int,
    p: int,
    q: int = 0,
    *,
    estimator: str = "prediction_error",
    intercept: bool = True,
    forgetting: ArrayLike = 1.0,
    scale: ArrayLike | None = None,
) -> State:
    """The state of `varma` before its first row, for this many series."""
    series, dtype = checks.whole_number("series", series), checks.default_float()
    return _varma_state(series, p, q, estimator, intercept, forgetting, scale, dtype)


def least_squares(y: ArrayLike, x: ArrayLike, *, forgetting: ArrayLike = 1.0) -> RegressionPaths:
    """The regression of `y`, (T,), on `x`, (T, k), after each row. A row with a NaN is skipped.

    For an intercept, give `x` a column of ones. Row s has weight `forgetting`^(t - s) at row t.
    """
    y, x = checks.observations(y, 1), checks.real_array("x", x)
    if x.ndim not in (1, 2) or len(x) != len(y):
        raise ValueError(f"x must have shape ({len(y)}, k), one row for each of y; got {x.shape}")
    checks.refuse_infinite("x", x)
    rows = jnp.column_stack([x, y])
    state, estimates = _checked(
        *_run(_regression_state(rows.shape[1] - 1, forgetting, rows.dtype), rows)
    )
    return RegressionPaths(**vars(estimates), status=state.status, state=state)


def start_least_squares(regressors: int, *, forgetting: ArrayLike = 1.0) -> State:
    """The state of `least_squares` before its first row."""
    return _regression_state(regressors, forgetting, checks.default_float())


def step(state: State, y_t: ArrayLike, x_t: ArrayLike | None = None) -> tuple[State, Any]:
    """Take in one row, and return the estimates after it. Least squares needs `x_t` too."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from jf.adaptive; got {type(state).__name__}")
    if isinstance(state._estimator, Estimator) != (x_t is None):
        raise TypeError("x_t must be given for least squares, and only for that")
    if x_t is None:
        return _checked(*_step(state, checks.row("y_t", y_t, state._width)))
    row = jnp.append(checks.row("x_t", x_t, state._width), checks.row("y_t", y_t, 1))
    return _checked(*_step(state, row))


def _varma_state(
    series: int, p: int, q: int, name: str, intercept: bool, forgetting: Any, scale: Any, dtype: Any
) -> State:
    orders, factor = VARMA(p, q, intercept), _forgetting(forgetting, dtype)
    if not orders._regressors(series):
        raise ValueError("there is nothing to estimate: p and q are 0, and there is no intercept")
    estimator = {
        "prediction_error": PredictionError(orders, factor, jnp.asarray(MA_PRIOR, dtype)),
        "paper": Joint(orders, factor),
        "refined": Joint(orders, factor, passes=2),
        "triangular": Triangular(orders, factor),
    }[checks.one_of("estimator", name, ESTIMATORS)]
    if scale is not None:
        scale = checks.real_array("scale", scale).astype(dtype)
        usable = checks.is_traced(scale) or np.all(np.isfinite(scale) & (scale > 0))
        if scale.shape not in ((), (series,)) or not usable:
            raise ValueError(f"scale must be one positive number, or {series}; got {scale}")
        scale = jnp.broadcast_to(scale, series)
    return State(estimator, _start(estimator, series, scale), jnp.int32(Status.OK), series)


_start = jax.jit(recursion.start, static_argnums=1)


def _regression_state(regressors: int, forgetting: Any, dtype: Any) -> State:
    regressors = checks.whole_number("regressors", regressors, most=MOST_COEFFICIENTS)
    carry = regression.start(regressors, dtype)
    return State(_forgetting(forgetting, dtype), carry, jnp.int32(Status.OK), regressors)


def _forgetting(value: Any, dtype: Any) -> Any:
    factor = checks.real_array("forgetting", value).astype(dtype)
    if factor.shape or not (checks.is_traced(factor) or 0 < factor <= 1):
        raise ValueError(f"forgetting must be one number above 0 and at most 1; got {value}")
    return factor


def _checked(state: State, estimates: Any) -> tuple[State, Any]:
    raise_on_failure(state.status)
    return state, estimates


@jax.jit
@full_precision
def _step(state: State, row: Float[Array, " width"]) -> tuple[State, Any]:
    estimator = state._estimator
    is_varma = isinstance(estimator, Estimator)
    forgetting = estimator.forgetting if isinstance(estimator, Estimator) else estimator
    transition: Any = recursion.step if is_varma else regression.step
    carry, estimates = transition(estimator, state._carry, row.astype(forgetting.dtype))
    broken = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(estimates)]).any()
    status = first_failure(
        (state.status != Status.OK, state.status),
        (~((forgetting > 0) & (forgetting <= 1)), Status.INVALID_MODEL),
        (jnp.isinf(row).any(), Status.INVALID_DATA),
        (broken, Status.NOT_FINITE),
    )
    return replace(state, _carry=carry, status=status), estimates


@jax.jit
def _run(state: State, rows: Float[Array, "T width"]) -> tuple[State, Any]:
    return lax.scan(_step, state, rows)
