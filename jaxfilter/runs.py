"""The compiled program of each verb, which gives its answer and a status, and how one is run."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter import lengths, pooling
from jaxfilter.arguments import arguments, first_steps, model_failures, overall_status
from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.programs import compiled
from jaxfilter.core.method import Method, with_future
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Estimate, Result, Save
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import (
    Status,
    first_failure,
    first_of,
    has_result,
    known_status,
    raise_on_failure,
)
from jaxfilter.core.types import Data, Key
from jaxfilter.markov.recursions import most_likely
from jaxfilter.methods.kalman import lean
from jaxfilter.methods.regimes.forward_backward import ForwardBackward, arrays_of
from jaxfilter.models import reporting


def attempt(
    program: Callable[..., Any],
    setting: Any,
    method: Method,
    model: Model,
    y: Data | Sequences,
    *rest: Any,
    ahead: int = 0,
    time_axis: int | None = None,
) -> Any:
    """The model covers `ahead` steps after `y`. The answer has those of `y` along `time_axis`."""
    if isinstance(y, Sequences):
        return pooling.attempt(
            functools.partial(program, setting), method, model, y, rest, time_axis
        )
    rows = len(y)
    method, model, y, rest = lengths.padded((program, setting), method, model, y, rest, ahead)
    answer, status = program(setting, method, model, y, *rest)
    if (failure := known_status(status)) and (careful := method.fallback(failure)) is not None:
        answer, status = program(setting, careful, model, y, *rest)
    raise_on_failure(status, _impoverished(model, answer) if failure == Status.IMPOVERISHED else "")
    return answer if time_axis is None or len(y) == rows else lengths.cut(answer, rows, time_axis)


def scored(
    model: Model, y: Data, method: Method, key: Key, may_share: bool = False
) -> tuple[Array, Array]:
    """The log-likelihood with its status, for callers that are being traced."""
    model, y, method, key = arguments(model, y, method, key)
    return log_likelihood(False, lean(method, may_share), model, y, key)


def sampled(model: Model, y: Data, n: int, method: Method, key: PRNGKeyArray) -> tuple[Any, Array]:
    """The paths with their status, for callers that are being traced."""
    model, y, method, _ = arguments(model, y, method, key)
    return sample(n, method, model, y, key)


@compiled(settings=1)
def states(verb: str, method: Method, model: Model, y: Data, key: Key, save: Save) -> Any:
    result = getattr(method.for_data(model, y), verb)(model, y, key, save)
    if isinstance(result, Estimate):
        result = save.applied_to(result, method.gaussian)
    result, status = _judged(result, model, y)
    return result if save.readout is not None else reporting.of_moments(model, result), status


@compiled(settings=1)
def forecast(steps: int, method: Method, model: Model, y: Data, key: Key, save: Save) -> Any:
    whole = with_future(y, steps)
    return _judged(method.for_data(model, whole).forecast(model, y, steps, key, save), model, whole)


@compiled(settings=1)
def log_likelihood(checkpoint: bool, method: Method, model: Model, y: Data, key: Key) -> Any:
    value, own = method.for_data(model, y).log_likelihood(model, y, key, *[True] * checkpoint)
    failure = first_failure(*model_failures(model, first_steps(len(y))), (~has_result(own), own))
    warning = first_failure((jnp.isnan(value), Status.NOT_FINITE), (jnp.isfinite(value), own))
    # Multiplying spoils the gradient too, where `where` would leave it a plausible 0.
    return value * jnp.where(failure == Status.OK, 1, jnp.nan), first_of(failure, warning)


@compiled(settings=1)
def sample(n: int, method: Method, model: Model, y: Data, key: PRNGKeyArray) -> Any:
    if not method.gaussian:
        reason = f"jf.{type(method).__name__} picks its samples, so they have no derivative"
        method, model, y = without_derivative((method, model, y), reason)
    paths, own = method.for_data(model, y).sample(model, y, n, key)
    status = overall_status(model, first_steps(len(y)), y, jnp.zeros(()), own, paths)
    return reporting.of_draws(model, jnp.where(has_result(status), paths, jnp.nan)), status


@compiled(settings=1)
def viterbi(_: None, method: ForwardBackward, model: Any, y: Data) -> Any:
    path, total = most_likely(*arrays_of(*lax.stop_gradient((model, y))), method.parallel)
    status = overall_status(model, first_steps(len(y)), y, total, first_failure(), path)
    return jnp.where(status == Status.OK, path, -1), status


@compiled(settings=1)
def simulate(steps: int, model: Model, key: PRNGKeyArray) -> Any:
    simulation = model.simulate(steps, key)
    failure = first_failure(*model_failures(model, first_steps(steps)))
    finite = jnp.isfinite(jnp.hstack([simulation.states, simulation.observations])).all()
    both = simulation.states, simulation.observations
    states, y = (jnp.where(failure == Status.OK, x, jnp.nan) for x in both)
    simulation = replace(simulation, states=reporting.of_draws(model, states), observations=y)
    return simulation, first_of(failure, first_failure((~finite, Status.NOT_FINITE)))


def _impoverished(model: Model, answer: Any) -> str:
    marks = getattr(answer, "impoverished", ())
    names = list(itertools.compress(reporting.names_of(model), np.asarray(marks)))
    return f". Those states: {', '.join(names[:20])}{', ...' * (len(names) > 20)}" * bool(names)


def _judged(result: Result, model: Model, y: Data) -> tuple[Result, Array]:
    numbers = result.log_likelihood, result.status, result.mean, result.var
    status = overall_status(model, first_steps(len(y)), y, *numbers)
    return replace(result, status=status), status
