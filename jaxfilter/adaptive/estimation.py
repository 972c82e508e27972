"""The adaptive estimators on an array or a stream. Both run the same transition."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.adaptive.start import read_start
from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks
from jaxfilter.core.labels import Labelled, Labels, with_labels
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.status import Status, first_failure, raise_on_failure
from jaxfilter.families.varma.family import VARMA
from jaxfilter.recursive import least_squares as regression
from jaxfilter.recursive import varma as recursion
from jaxfilter.recursive.base import MOST_COEFFICIENTS, OnlineEstimator
from jaxfilter.recursive.filled import Simultaneous, Triangular
from jaxfilter.recursive.prediction_error import MA_PRIOR, PredictionError

ESTIMATORS = "prediction_error", "paper", "refined", "triangular"


class AdaptiveState(Module):
    """An estimator between two rows. A failure stays in `status`."""

    estimator: OnlineEstimator | Float[Array, ""]  # least squares has only its forgetting factor
    belief: Any
    status: Int[Array, ""]
    width: int = static()


class VARMAPaths(recursion.VARMAEstimates, Labelled):
    """Row t uses the data up to row t. `state` goes on from the last row."""

    status: Int[Array, ""]
    state: AdaptiveState


class RegressionPaths(regression.RegressionEstimates, Labelled):
    status: Int[Array, ""]
    state: AdaptiveState


def varma(
    y: ArrayLike,
    p: int,
    q: int = 0,
    *,
    estimator: str = "prediction_error",
    intercept: bool = True,
    forgetting: ArrayLike = 1.0,
    scale: ArrayLike | None = None,
    damping: bool = True,
    start: Mapping[str, ArrayLike] | None = None,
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
        damping: Keep the MA part invertible, and hold back an explosive AR part within a gap.
        start: Any of `ar`, `ma`, `intercept` and `noise_cov`; and `cov`, the covariance of the
            first three, flattened in that order, or one variance for all. It needs a `scale`.

    Returns:
        `ar`, `ma` and `intercept`, each with `_errors`, and `noise_cov`, all with a first axis for
        time; and the last `state`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.adaptive.varma(y, 1).ar.shape
        (40, 1, 1, 1)
    """
    labels, y = Labels.in_row_order(y), checks.observations(y)
    dtype = jax.dtypes.canonicalize_dtype(y.dtype)
    state = _varma_state(
        y.shape[1], p, q, estimator, intercept, forgetting, scale, damping, start, dtype
    )
    least = recursion.fewest_rows(VARMA(p, q, intercept), y.shape[1])
    if len(y) < least:
        raise ValueError(
            f"y has too few rows: {len(y)}, where p={p} and q={q} on {y.shape[1]} series need at "
            f"least {least}"
        )
    state, estimates = _checked(*_run(state, y))
    return with_labels(VARMAPaths(**vars(estimates), status=state.status, state=state), labels)


def start_varma(
    series: int,
    p: int,
    q: int = 0,
    *,
    estimator: str = "prediction_error",
    intercept: bool = True,
    forgetting: ArrayLike = 1.0,
    scale: ArrayLike | None = None,
    damping: bool = True,
    start: Mapping[str, ArrayLike] | None = None,
) -> AdaptiveState:
    """The state of `varma` before its first row, for this many series.

    Args:
        series: How many.
        p, q, estimator, intercept, forgetting, scale, damping, start: As for `varma`.

    Returns:
        A state for `jf.adaptive.step`.

    Example:
        >>> state = jf.adaptive.start_varma(2, 1)
    """
    series, dtype = checks.whole_number("series", series), checks.default_float()
    return _varma_state(
        series, p, q, estimator, intercept, forgetting, scale, damping, start, dtype
    )


def least_squares(y: ArrayLike, x: ArrayLike, *, forgetting: ArrayLike = 1.0) -> RegressionPaths:
    """The regression of `y`, (T,), on `x`, (T, k), after each row. A row with a NaN is skipped.

    For an intercept, give `x` a column of ones. Row s has weight `forgetting`^(t - s) at row t.

    Args:
        y: (T,).
        x: (T, k).
        forgetting: Above 0, and at most 1.

    Returns:
        `coefficients` and their `errors`, (T, k); `noise_var`, (T,); and the last `state`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.adaptive.least_squares(y[1:], y[:-1]).coefficients.shape
        (39, 1)
    """
    labels = Labels.in_row_order(y, x)._replace(entries=Labels.of(x).series)
    y, x = checks.observations(y, 1), checks.real_array("x", x)
    if x.ndim not in (1, 2) or len(x) != len(y):
        raise ValueError(f"x must have shape ({len(y)}, k), one row for each of y; got {x.shape}")
    checks.refuse_infinite("x", x)
    rows = jnp.column_stack([x, y])
    state, estimates = _checked(
        *_run(_regression_state(rows.shape[1] - 1, forgetting, rows.dtype), rows)
    )
    found = RegressionPaths(**vars(estimates), status=state.status, state=state)
    return with_labels(found, labels)


def start_least_squares(regressors: int, *, forgetting: ArrayLike = 1.0) -> AdaptiveState:
    """The state of `least_squares` before its first row.

    Args:
        regressors: How many.
        forgetting: As for `least_squares`.

    Returns:
        A state for `jf.adaptive.step`.

    Example:
        >>> state = jf.adaptive.start_least_squares(3, forgetting=0.99)
    """
    return _regression_state(regressors, forgetting, checks.default_float())


def step(
    state: AdaptiveState, y_t: ArrayLike, x_t: ArrayLike | None = None
) -> tuple[AdaptiveState, Any]:
    """Take in one row, and return the estimates after it. Least squares needs `x_t` too.

    Args:
        state: From a start, a run or the last step.
        y_t: The new values.
        x_t: The new regressors.

    Returns:
        The next state, and the estimates.

    Example:
        >>> state = jf.adaptive.start_least_squares(1)
        >>> float(jf.adaptive.step(state, 6.0, 2.0)[1].coefficients[0])
        3.0
    """
    if not isinstance(state, AdaptiveState):
        raise TypeError(f"state must come from jf.adaptive; got {type(state).__name__}")
    if isinstance(state.estimator, OnlineEstimator) != (x_t is None):
        raise TypeError("x_t must be given for least squares, and only for that")
    if x_t is None:
        return _checked(*_step(state, checks.row("y_t", y_t, state.width)))
    row = jnp.append(checks.row("x_t", x_t, state.width), checks.row("y_t", y_t, 1))
    return _checked(*_step(state, row))


def _varma_state(
    series: int,
    p: int,
    q: int,
    name: str,
    intercept: bool,
    forgetting: Any,
    scale: Any,
    damping: bool,
    start: Any,
    dtype: Any,
) -> AdaptiveState:
    orders, factor = VARMA(p, q, intercept), _forgetting(forgetting, dtype)
    if not orders.equation_size(series):
        raise ValueError("there is nothing to estimate: p and q are 0, and there is no intercept")
    estimator = {
        "prediction_error": PredictionError(orders, factor, jnp.asarray(MA_PRIOR, dtype)),
        "paper": Simultaneous(orders, factor),
        "refined": Simultaneous(orders, factor, passes=2),
        "triangular": Triangular(orders, factor),
    }[checks.one_of("estimator", name, ESTIMATORS)]
    estimator = replace(estimator, damping=checks.flag("damping", damping))
    if start is not None and scale is None:
        raise ValueError(
            "start needs a scale too, such as 1.0 for data of about that size, since the series "
            "are then neither centred nor scaled by their first values"
        )
    if scale is not None:
        scale = checks.real_array("scale", scale).astype(dtype)
        usable = checks.is_traced(scale) or np.all(np.isfinite(scale) & (scale > 0))
        if scale.shape not in ((), (series,)) or not usable:
            raise ValueError(f"scale must be one positive number, or {series}; got {scale}")
        scale = jnp.broadcast_to(scale, series)
    carry = _start(estimator, series, scale)
    if start is not None:
        carry = carry._replace(
            inner=estimator.begun_at(carry.inner, *read_start(start, orders, scale))
        )
    return AdaptiveState(estimator, carry, jnp.int32(Status.OK), series)


_start = jax.jit(recursion.start, static_argnums=1)


def _regression_state(regressors: int, forgetting: Any, dtype: Any) -> AdaptiveState:
    regressors = checks.whole_number("regressors", regressors, most=MOST_COEFFICIENTS)
    carry = regression.start(regressors, dtype)
    return AdaptiveState(_forgetting(forgetting, dtype), carry, jnp.int32(Status.OK), regressors)


def _forgetting(value: Any, dtype: Any) -> Any:
    factor = checks.real_array("forgetting", value).astype(dtype)
    if factor.shape or not (checks.is_traced(factor) or 0 < factor <= 1):
        raise ValueError(f"forgetting must be one number above 0 and at most 1; got {value}")
    return factor


def _checked(state: AdaptiveState, estimates: Any) -> tuple[AdaptiveState, Any]:
    raise_on_failure(state.status)
    return state, estimates


def _transition(state: AdaptiveState, row: Float[Array, " width"]) -> tuple[AdaptiveState, Any]:
    estimator = state.estimator
    is_varma = isinstance(estimator, OnlineEstimator)
    forgetting = estimator.forgetting if isinstance(estimator, OnlineEstimator) else estimator
    transition: Any = recursion.step if is_varma else regression.step
    carry, estimates = transition(estimator, state.belief, row.astype(forgetting.dtype))
    broken = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(estimates)]).any()
    status = first_failure(
        (state.status != Status.OK, state.status),
        (~((forgetting > 0) & (forgetting <= 1)), Status.INVALID_MODEL),
        (jnp.isinf(row).any(), Status.INVALID_DATA),
        (broken, Status.NOT_FINITE),
    )
    return replace(state, belief=carry, status=status), estimates


_step = compiled()(_transition)


@compiled()
def _run(state: AdaptiveState, rows: Float[Array, "T width"]) -> tuple[AdaptiveState, Any]:
    return lax.scan(_transition, state, rows)
