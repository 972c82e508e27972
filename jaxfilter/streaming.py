"""Filtering one time step at a time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.arguments import MOST_ROWS, chosen_method, key_for, overall_status, specialised
from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks, loops
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, cast, internal, replace
from jaxfilter.core.results import Estimate, Save
from jaxfilter.core.status import Status, first_failure, has_result, raise_on_failure
from jaxfilter.core.types import Belief, Key, Observation


class Stream(Module):
    """A stream between two time steps. `t` is the next one, and a failure stays in `status`."""

    belief: Belief
    t: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    method: Method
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
    model = specialised(model)
    method = chosen_method(model, method, model.dtype, streaming=True)
    state = _start(method, model, key_for(method, key))
    raise_on_failure(state.status)
    return state


def step(
    model: Model, state: Stream, y_t: ArrayLike, method: Method | None = None
) -> tuple[Stream, Estimate]:
    """Take in one time step, as `filter` would.

    Args:
        model: The model, whose numbers may have changed since the last step.
        state: From `jf.start`, or from the last step.
        y_t: (n,), with NaN for a missing entry.
        method: By default that of the state.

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
    dtype = state.log_likelihood.dtype
    model = specialised(model, dtype)
    method = chosen_method(model, state.method if method is None else method, dtype, streaming=True)
    if _kind(method, model) != state.kind:
        raise ValueError(
            f"state was started with {state.method} on {state.kind[1]} states; "
            f"got {method} on {model.state_size}"
        )
    row = checks.row("y_t", y_t, model.observation_size)
    state, estimate = _step(method, model, state, row)
    raise_on_failure(state.status)
    return state, estimate


@compiled()
def _start(method: Method, model: Model, key: Key) -> Stream:
    belief = method.start(method.prepare(model, model.dtype), key)
    status = first_failure((~model.is_valid(), Status.INVALID_MODEL))
    total = jnp.zeros((), model.dtype)
    return Stream(belief, jnp.int32(0), total, status, method, _kind(method, model))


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
    return Stream(belief, t + 1, total, status, method, state.kind), now


def _kind(method: Any, model: Model) -> Any:
    fields = (f for f in dataclasses.fields(method) if f.metadata.get("static"))
    settings = tuple(getattr(method, f.name) for f in fields if f.repr and f.name[0] != "_")
    return (type(method), settings), model.state_size
