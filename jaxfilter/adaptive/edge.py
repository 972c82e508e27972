"""Series that are published up to different dates, and revised (Cipra and Motyková, §3.3)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.arguments import MOST_ROWS, arguments, overall_status
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core import checks, loops
from jaxfilter.core.pytree import Module, replace
from jaxfilter.core.results import Result, Save
from jaxfilter.core.status import Status, first_failure, raise_on_failure
from jaxfilter.core.types import Data
from jaxfilter.gaussian.conditioning import condition, whitening
from jaxfilter.methods.kalman import Kalman
from jaxfilter.models.linear import LinearGaussian

_KALMAN = Kalman()


class _Window(NamedTuple):
    model: LinearGaussian
    # Both are rings: row t is at t modulo their length.
    rows: Float[Array, "window n"]
    before: Any  # (belief, log-likelihood), for one more row than the window


class RaggedEdge(Module):
    """The latest rows of a record, with the Kalman filter's state before each of them."""

    belief: _Window
    length: Int[Array, ""]
    rows_rerun: Int[Array, ""]  # by the last update
    status: Int[Array, ""]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return _at(self.belief.before, self.length)[1]

    def update(self, row: ArrayLike, value: ArrayLike, column: int | None = None) -> "RaggedEdge":
        """Set one late, revised or new value, or a whole row, and filter again from that row.

        `row` counts from the first row of the original `y`. NaN withdraws a value. A row past the
        end extends the record, and any rows between are missing.
        """
        window, series = self.belief.rows.shape
        if not checks.is_traced(row):
            row = checks.whole_number("row", row, 0, MOST_ROWS - window)
            if not checks.is_traced(self.length):
                first, last = max(int(self.length) - window, 0), int(self.length) + window - 1
                if not first <= row <= last:
                    raise ValueError(
                        f"row must be from {first} to {last}, as the window is {window}; got {row}"
                    )
        chosen = jnp.ones(series, bool)
        if column is not None:
            chosen = jnp.arange(series) == checks.whole_number("column", column, 0, series - 1)
        value = checks.row("value", value, series if column is None else 1)
        edge = _update(self, row, value, chosen)
        raise_on_failure(edge.status)
        return edge

    def forecast(self, steps: int, *, quantiles: Sequence[float] = ()) -> Result:
        """The `steps` rows after the last."""
        steps = checks.whole_number("steps", steps, most=MOST_ROWS)
        result = _forecast(self, steps, Save(levels=checks.probabilities("quantiles", quantiles)))
        raise_on_failure(result.status)
        return result

    def nowcast(self) -> Result:
        """The last row, with what is not yet published estimated. `.mean` has shape (1, n)."""
        result = _nowcast(self)
        raise_on_failure(result.status)
        return result


def ragged_edge(model: LinearGaussian, y: ArrayLike, *, window: int | None = None) -> RaggedEdge:
    """Filter `y`, and keep what lets its last `window` rows be changed. The default is all of y.

    Args:
        model: A `jf.LinearGaussian`.
        y: (T,) or (T, n), with NaN for what is not yet published.
        window: How many of the last rows may change.

    Returns:
        A record with `update`, `nowcast`, `forecast` and `log_likelihood`.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> edge = jf.adaptive.ragged_edge(model, [1.0, 2.0, np.nan])
        >>> int(edge.update(2, 4.0).rows_rerun)
        1
    """
    checked, y, _, _ = arguments(model, y, _KALMAN, None)
    window = len(y) if window is None else checks.whole_number("window", window, most=MOST_ROWS)
    edge = _begin(checked, y, window)
    raise_on_failure(edge.status)
    return edge


def _at(ring: Any, t: Array) -> Any:
    return jax.tree.map(lambda array: array[t % len(array)], ring)


def _row_step(model: LinearGaussian, dtype: Any) -> Any:
    """One row of the filter, with the model prepared outside the loop that calls it."""
    system = _KALMAN.prepare(model, dtype)

    def advance(carry: Any, y: Array, t: Array, predict: bool = False) -> tuple[Any, Any]:
        now = loops.at_step(system, t)
        belief, estimate = _KALMAN.step(now, carry[0], y, t)
        predicted = _KALMAN.predict_observation(now, belief, t, ()) if predict else None
        return (belief, carry[1] + estimate.log_likelihood), predicted

    return advance


def _rerun(edge: RaggedEdge, rows: Data, first: Array, end: Array) -> RaggedEdge:
    advance = _row_step(edge.belief.model, rows.dtype)

    def one(t: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry = advance(state[0], _at(rows, t), t)[0]
        stored = jax.tree.map(lambda ring, x: ring.at[(t + 1) % len(ring)].set(x), state[1], carry)
        return carry, stored

    (_, total), before = lax.fori_loop(
        first, end, one, (_at(edge.belief.before, first), edge.belief.before)
    )
    status = overall_status(edge.belief.model, end[None] - 1, rows, total, 0, jnp.zeros(()))
    return RaggedEdge(edge.belief._replace(before=before), end, end - first, status)


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _begin(model: LinearGaussian, y: Data, window: int) -> RaggedEdge:
    carry = _KALMAN.start(_KALMAN.prepare(model, y.dtype), None), jnp.zeros((), y.dtype)
    before = jax.tree.map(lambda x: jnp.broadcast_to(x, (window + 1, *jnp.shape(x))), carry)
    kept = jnp.arange(max(len(y) - window, 0), len(y))
    rows = jnp.full((window, y.shape[1]), jnp.nan, y.dtype).at[kept % window].set(y[kept])
    zero = jnp.int32(0)
    return _rerun(
        RaggedEdge(_Window(model, rows, before), zero, zero, zero), y, zero, zero + len(y)
    )


@jax.jit
@full_precision
def _update(edge: RaggedEdge, row: Array, value: Array, chosen: Array) -> RaggedEdge:
    window, row = len(edge.belief.rows), jnp.int32(row)
    outside = (row < jnp.maximum(edge.length - window, 0)) | (row >= edge.length + window)
    row = jnp.where(outside, edge.length, row)
    fresh = (jnp.arange(window) - edge.length) % window <= row - edge.length
    rows = jnp.where(fresh[:, None], jnp.nan, edge.belief.rows)
    rows = rows.at[row % window].set(jnp.where(chosen, value.astype(rows.dtype), _at(rows, row)))
    first, end = jnp.minimum(row, edge.length), jnp.maximum(row + 1, edge.length)
    after = _rerun(replace(edge, belief=edge.belief._replace(rows=rows)), rows, first, end)
    lost = outside | (edge.status == Status.OUTSIDE_WINDOW)
    return replace(after, status=first_failure((lost, Status.OUTSIDE_WINDOW), (True, after.status)))


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def _forecast(edge: RaggedEdge, steps: int, save: Save) -> Result:
    advance, unseen = (
        _row_step(edge.belief.model, edge.belief.rows.dtype),
        edge.belief.rows[0] * jnp.nan,
    )

    def one(carry: Any, t: Array) -> tuple[Any, Any]:
        carry, moments = advance(carry, unseen, t, predict=True)
        return carry, save.fields(*moments)

    times = edge.length + jnp.arange(steps, dtype=jnp.int32)
    return _result(edge, lax.scan(one, _at(edge.belief.before, edge.length), times)[1], save, steps)


@jax.jit
@full_precision
def _nowcast(edge: RaggedEdge) -> Result:
    t = edge.length - 1
    y, advance = _at(edge.belief.rows, t), _row_step(edge.belief.model, edge.belief.rows.dtype)
    mean, cov = advance(_at(edge.belief.before, t), y * jnp.nan, t, predict=True)[1]
    known = ~jnp.isnan(y)
    gain, cov = condition(cov, cov, whitening(cov, known))
    mean = jnp.where(known, y, mean + gain @ jnp.where(known, y - mean, 0))
    row = Save().fields(mean, cov * jnp.outer(~known, ~known))
    return _result(edge, jax.tree.map(lambda x: x[None], row), Save(), 0)


def _result(edge: RaggedEdge, rows: dict[str, Any], save: Save, ahead: int) -> Result:
    status = first_failure(
        (edge.status != Status.OK, edge.status),
        (edge.length > (edge.belief.model.rows or MOST_ROWS) - ahead, Status.PAST_LAST_ROW),
        (jnp.isnan(rows["mean"]).any() | jnp.isnan(rows["var"]).any(), Status.NOT_FINITE),
    )
    return save.result(rows, edge.log_likelihood, status)
