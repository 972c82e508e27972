"""Filtering one time step at a time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.arguments import MOST_ROWS, chosen_method, key_for, overall_status, specialised
from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks, loops
from jaxfilter.core.covariates import Covariates, Instant
from jaxfilter.core.loops import PerStep
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, cast, internal, replace
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.status import Status, first_failure, has_result, raise_on_failure
from jaxfilter.core.types import Belief, Key, Observation
from jaxfilter.models import reporting
from jaxfilter.models.binding import before_any_step, bound


class Stream(Module):
    """A stream between two time steps. `t` is the next one, and a failure stays in `status`."""

    belief: Belief
    t: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    method: Method
    time: Instant  # of the last step
    kind: Any = internal(default=None, init=True)


def start(model: Model, method: Method | None = None, *, key: Key = None) -> Stream:
    """The state of a stream before its first time step. It runs in the model's precision.

    Args:
        model, method, key: As for `jf.filter`.

    Returns:
        A state for `jf.step`, with `t`, `log_likelihood` and `status`.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> int(jf.start(model).t)
        0
    """
    dtype = getattr(model, "dtype", None)
    model = specialised(before_any_step(model), dtype)
    method = chosen_method(model, method, dtype, streaming=True)
    state = _start(np.dtype(dtype), method, model, key_for(method, key))
    raise_on_failure(state.status)
    return state


def step(
    model: Model,
    state: Stream,
    y_t: ArrayLike,
    method: Method | None = None,
    *,
    inputs: Any = None,
    time: ArrayLike | None = None,
) -> tuple[Stream, Estimate]:
    """Take in one time step, as `filter` would.

    Args:
        model: The model, whose numbers may have changed since the last step.
        state: From `jf.start`, or from the last step.
        y_t: (n,), with NaN for a missing entry.
        method: By default that of the state.
        inputs, time: This time step's row of the `inputs` and `times` of `jf.filter`.

    Returns:
        The next state, and a `jf.Estimate`.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> state, estimate = jf.step(model, jf.start(model), 3.0)
        >>> round(float(estimate.mean[0]), 3)
        3.0
    """
    if not isinstance(state, Stream):
        raise TypeError(f"state must come from jf.start or jf.step; got {type(state).__name__}")
    now = Covariates.read(inputs, time, None, state.log_likelihood.dtype, state.time)
    model, method = _for_one_step(model, state, method, now)
    state = state if time is None else replace(state, time=now.last)
    row = checks.row("y_t", y_t, model.observation_size)
    state, estimate = _step(method, model, state, row)
    raise_on_failure(state.status)
    return state, estimate


def from_stream(
    model: Model, state: Stream, steps: int, method: Any, save: Save, inputs: Any, times: Any
) -> Result:
    """The forecast of `jf.forecast`."""
    dtype = state.log_likelihood.dtype
    future = Covariates.read(inputs, times, steps, dtype, state.time)

    def of_row(row: dict[str, Any]) -> tuple[Model, Method]:
        return _for_one_step(model, state, method, Covariates(row, None, True))

    models, methods = (
        future.over_time(lambda **row: of_row(row), (*future.rows,)) if future.rows else of_row({})
    )
    each = PerStep((models, methods)) if future.rows else (models, methods)
    result = _ahead(steps, each, state, save)
    raise_on_failure(result.status)
    return result


def _for_one_step(
    model: Model, state: Stream, method: Any, row: Covariates
) -> tuple[Model, Method]:
    dtype = state.log_likelihood.dtype
    model = specialised(bound(model, row, dtype), dtype)
    method = chosen_method(model, state.method if method is None else method, dtype, streaming=True)
    if _kind(method, model) != state.kind:
        raise ValueError(
            f"state was started with {state.method} on {state.kind[1]} states; "
            f"got {method} on {model.state_size}"
        )
    return model, method


@compiled(settings=1)
def _start(dtype: Any, method: Method, model: Model, key: Key) -> Stream:
    belief = method.start(method.prepare(model, dtype), key)
    status = first_failure((~model.is_valid(), Status.INVALID_MODEL))
    total, time = jnp.zeros((), dtype), jnp.full(2, jnp.nan, dtype)
    return Stream(belief, jnp.int32(0), total, status, method, time, _kind(method, model))


@compiled(settings=1)
def _ahead(steps: int, each: Any, state: Stream, save: Save) -> Result:
    def step(state: Stream, now: tuple[Model, Method], _: Any) -> tuple[Stream, Any]:
        (model, method), t, dtype = now, state.t, state.log_likelihood.dtype
        after = _step(method, model, state, jnp.full(model.observation_size, jnp.nan))[0]
        prepared = loops.at_step(method.prepare(model, dtype), t)
        predicted = method.predict_observation(prepared, after.belief, t, save.levels)
        return replace(after, method=state.method), save.fields(*predicted)

    last, fields = loops.scan(step, state, each, steps)
    return save.result(fields, state.log_likelihood, last.status, gaussian=state.method.gaussian)


@compiled()
def _step(method: Method, model: Model, state: Stream, y: Observation) -> tuple[Stream, Estimate]:
    t, dtype = state.t, state.log_likelihood.dtype
    y = cast(y, dtype)
    belief, now = method.step(loops.at_step(method.prepare(model, dtype), t), state.belief, y, t)
    total = state.log_likelihood + now.log_likelihood
    status = first_failure(
        (~has_result(state.status), state.status),
        (t >= (model.rows or MOST_ROWS), Status.PAST_LAST_ROW),
        (
            True,
            overall_status(model, t[None], y, total, method.status(belief), now.mean, now.spread),
        ),
    )
    fields = Save().fields(now.mean, now.spread)
    now = replace(now, cov=fields.get("cov"), var=fields.get("var"))
    after = Stream(belief, t + 1, total, status, method, state.time, state.kind)
    return after, reporting.of_moments(model, now)


def _kind(method: Any, model: Model) -> Any:
    fields = (f for f in dataclasses.fields(method) if f.metadata.get("static"))
    settings = tuple(getattr(method, f.name) for f in fields if f.repr and f.name[0] != "_")
    return (type(method), settings), model.state_size
