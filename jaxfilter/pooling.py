"""The verbs on a `jf.Sequences`: one padded batch, cut into a result for each sequence."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfilter.arguments import arguments, check_sequences
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import NO_LABELS, with_labels
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import by_numpy
from jaxfilter.core.results import Result
from jaxfilter.core.sequences import Sequences, for_each, over_sequences, part_of
from jaxfilter.core.status import first_among, known_status, raise_on_failure
from jaxfilter.core.types import Data, Key
from jaxfilter.models.binding import bound


def attempt(
    program: Callable[..., Any],
    method: Method,
    model: Model,
    data: Sequences,
    rest: tuple[Any, ...],
    time_axis: int | None,
) -> Any:
    """A list of the answers, or their sum if they have no `time_axis`. `rest` begins with a key."""

    def run(method: Method) -> Any:
        def one(y: Data, covariates: Covariates, key: Key) -> Any:
            own, y, ready, _ = arguments(bound(model, covariates, y.dtype), y, method, key)
            return program(ready, own, y, key, *rest[1:])

        return over_sequences(one, data.y, data.covariates, rest[0])

    answers, statuses = run(method)
    failure = known_status(first_among(statuses))
    if failure and (careful := method.fallback(failure)) is not None:
        answers, statuses = run(careful)
    if failure := known_status(status := first_among(statuses)):
        where = f". See sequence {np.argmax(np.asarray(statuses) == failure)}"
        try:
            raise_on_failure(status, where)
        except ArithmeticError as error:
            error.add_note(where[2:])
            raise
    if time_axis is None:
        return answers.sum()

    def part(array: Any, at: int) -> Any:
        has_time = array.shape[1 + time_axis :][:1] == data.y.shape[1:2]
        rows = (*[slice(None)] * time_axis, slice(data.lengths[at])) if has_time else ()
        return by_numpy(lambda _, x: x[at, *rows], array)

    return [jax.tree.map(lambda x, at=at: part(x, at), answers) for at in range(len(data))]


def forecasts(
    forecast: Callable[..., Result],
    model: Model,
    data: Sequences,
    steps: int,
    key: Key,
    inputs: Any,
    times: Any,
) -> Any:
    """Each begins at its own end, so they run in turn."""
    ahead = zip(
        for_each("inputs", inputs, len(data)), for_each("times", times, len(data)), strict=True
    )
    found = []
    for at, (u, t) in enumerate(ahead):
        y, covariates = part_of(data.y, data.covariates, data.lengths, at)
        whole = bound(model, covariates.followed_by(u, t, steps, y.dtype), y.dtype)
        own = None if key is None else jax.random.fold_in(checks.random_key(key, "forecast"), at)
        labels = data.labels[at] if data.labels else NO_LABELS
        found.append(with_labels(forecast(whole, y, key=own), labels, data=y, is_forecast=True))
    return found


def in_turn(
    verb: Callable[..., Any], model: Model, data: Sequences, inputs: Any, times: Any
) -> Any:
    check_sequences(inputs, times)
    parts = (part_of(data.y, data.covariates, data.lengths, at) for at in range(len(data)))
    return [verb(bound(model, covariates, y.dtype), y) for y, covariates in parts]
