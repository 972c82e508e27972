"""`jf.fit`: maximum likelihood by gradient, in one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxfilter import lengths
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core import checks
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import known_status, raise_on_failure
from jaxfilter.core.types import Key
from jaxfilter.families.family import Family
from jaxfilter.inference.estimators import Deterministic, Estimator, Stochastic, is_random
from jaxfilter.inference.minibatch import Minibatches
from jaxfilter.inference.program import run_fit
from jaxfilter.inference.request import read_request
from jaxfilter.inference.result import Fit
from jaxfilter.inference.space import Space
from jaxfilter.inference.ticks import Ticket, listening


@full_precision
def fit(
    model: Family | Callable[[Any], Model],
    y: Any,
    method: Method | None = None,
    *,
    start: Any = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    key: Key = None,
    inputs: Any = None,
    times: ArrayLike | None = None,
    batch_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Maximise the likelihood, which minimises ABIC.

    Args:
        model: A family such as `jf.Structural`, or a function from parameters to a model.
        y: (T,) or (T, n), with NaN for a missing entry. For a family, a table with dates is sorted
            and gets its absent periods, and dated regressors and inputs are matched to it by date.
            A `jf.Sequences` gets one set of parameters for all.
        method: What computes the likelihood. The default is that of `jf.filter`.
        start: For each name, `jf.positive`, `jf.bounded`, `jf.stationary`, `jf.fixed`, or a plain
            value for any real number. A family finds the starts that are not given, and keeps its
            own constraint on a plain value. In a list of dicts, each is one more start, and those
            after the first need only the values that differ. A function may also take any pytree,
            such as a network, whose floats are then fitted.
        optimizer: An optax optimiser, in place of L-BFGS, or of Adam for a method that draws.
            Or `jf.EM()`, or `jf.IteratedFiltering()`.
        max_steps: The most evaluations of the gradient in the search from one start: by
            default 1000. With a method that draws, all are used, and the default is 150.
        key: A JAX random key, for a method that draws.
        inputs, times: As for `jf.filter`.
        batch_size: How many sequences an optax optimiser sees in each step. It needs a `key`.
        progress: Called with (done, total) steps. `jf.ProgressBar()` draws a bar.

    Returns:
        A `jf.Fit`. It can be differentiated in `y`, and in whatever `model` closes over.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> list(jf.fit(jf.Structural(), y).params)
        ['trend_var', 'noise_var']
    """
    request = read_request(model, y, method, start, key, inputs, times)
    likelihood, parameters, starts, template, example, method, _, labels = request
    estimator = _estimator(method, optimizer, max_steps, batch_size)
    estimator.check(request)
    key = request.key if batch_size is None else checks.random_key(key, "a fit with a batch_size")
    values = likelihood.y

    def attempt(method: Method, ticket: Ticket) -> Fit:
        known, size, data = method, None, likelihood
        if not likelihood.is_pooled:
            call = "fit", (parameters, starts)
            known, size = lengths.known_on_host(call, method, likelihood.source, values)
        # The likelihood passes over NaN at the end.
        if size and (example.rows or size) >= size and not likelihood.covariates.rows:
            data = replace(likelihood, y=lengths.resized(values, size, np.nan))
        result = run_fit(estimator, data, Space(parameters), starts, known, key, ticket)
        own = result.y if data is likelihood else jax.device_put(values)  # with no wait for it
        # JAX sorts the keys of a dict, and the user's order reads better.
        return replace(result, names=tuple(parameters), y=own, method=method, template=template)

    with listening(progress, estimator.max_steps, (likelihood, parameters, key)) as ticket:
        result = attempt(method, ticket)
        failure = known_status(result.status)
        if failure and (careful := method.fallback(failure)) is not None:
            result = attempt(careful, ticket)
    raise_on_failure(result.status)
    builder = None if likelihood.family else likelihood.source
    if isinstance(y, Sequences):
        result = replace(result, lengths=y.lengths)
        labels = labels._replace(of_sequences=y.labels)
    return replace(result, labels=labels, builder=builder)


def _estimator(method: Method, optimizer: Any, max_steps: Any, batch_size: Any) -> Estimator:
    if not (optimizer is None or isinstance(optimizer, Estimator) or hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must come from optax, as optax.adam(0.1), or be jf.EM() or "
            f"jf.IteratedFiltering(); got {optimizer!r}"
        )
    if batch_size is not None:
        optimizer = Minibatches(optimizer, checks.whole_number("batch_size", batch_size))
    elif not isinstance(optimizer, Estimator):
        optimizer = (Stochastic if is_random(method) else Deterministic)(optimizer)
    steps = optimizer.max_steps if max_steps is None else max_steps
    return replace(optimizer, max_steps=checks.whole_number("max_steps", steps, most=10**7))
