"""Filtering one row at a time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.arguments import MOST_ROWS, chosen_method, key_for, overall_status, specialised
from jaxfilter.core import checks, loops
from jaxfilter.core.method import Belief, Key, Method, Row, cast
from jaxfilter.core.model import Model
from jaxfilter.core.programs import compiled
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.results import Estimate, Save
from jaxfilter.core.status import Status, first_failure, has_result, raise_on_failure


class State(Module):
    """A stream between two rows. `t` is the next row, and a failure stays in `status`."""

    belief: Belief
    t: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    method: Method
    _kind: Any = static()


def start(model: Model, method: Method | None = None, *, key: Key = None) -> State:
    """The state of a stream before its first row. It runs in the model's precision."""
    model = specialised(model)
    method = chosen_method(model, method, model.dtype, streaming=True)
    state = _start(method, model, key_for(method, key))
    raise_on_failure(state.status)
    return state


def step(
    model: Model, state: State, y_t: ArrayLike, method: Method | None = None
) -> tuple[State, Estimate]:
    """Take in one row, as `filter` would. `method` is that of `start`."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from jf.start or jf.step; got {type(state).__name__}")
    dtype = state.log_likelihood.dtype
    model = specialised(model, dtype)
    method = chosen_method(model, state.method if method is None else method, dtype, streaming=True)
    if _kind(method, model) != state._kind:
        raise ValueError(
            f"state was started with {state.method} on {state._kind[1]} states; "
            f"got {method} on {model.state_size}"
        )
    row = checks.row("y_t", y_t, model.observation_size)
    state, estimate = _step(method, model, state, row)
    raise_on_failure(state.status)
    return state, estimate


@compiled()
def _start(method: Method, model: Model, key: Key) -> State:
    belief = method.start(method.prepare(model, model.dtype), key)
    status = first_failure((~model._is_valid(), Status.INVALID_MODEL))
    total = jnp.zeros((), model.dtype)
    return State(belief, jnp.int32(0), total, status, method, _kind(method, model))


@compiled()
def _step(method: Method, model: Model, state: State, y: Row) -> tuple[State, Estimate]:
    t, dtype = state.t, state.log_likelihood.dtype
    y = cast(y, dtype)
    belief, now = method.step(loops.at_row(method.prepare(model, dtype), t), state.belief, y, t)
    total = state.log_likelihood + now.log_likelihood
    status = first_failure(
        (~has_result(state.status), state.status),
        (t >= (model.rows or MOST_ROWS), Status.PAST_LAST_ROW),
        (True, overall_status(model, y, total, method._status(belief), now.mean, now.cov)),
    )
    now = replace(now, cov=Save().row(now.mean, now.cov).get("cov"))
    return State(belief, t + 1, total, status, method, state._kind), now


def _kind(method: Any, model: Model) -> Any:
    fields = (f for f in dataclasses.fields(method) if f.metadata.get("static"))
    settings = tuple(getattr(method, f.name) for f in fields if not f.name.startswith("_"))
    return (type(method), settings), model.state_size
