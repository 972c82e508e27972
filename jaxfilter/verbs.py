"""The verbs. Each checks its arguments, runs one compiled program, and reports how it ended."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter import lengths, pooling
from jaxfilter.arguments import (
    MOST_ROWS,
    arguments,
    check_rows,
    first_steps,
    model_failures,
    overall_status,
    specialised,
)
from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labels, with_labels
from jaxfilter.core.method import Method, with_future
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Estimate, Result, Save, Simulation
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
from jaxfilter.methods.gate import with_innovations
from jaxfilter.methods.kalman import lean
from jaxfilter.methods.regimes.forward_backward import ForwardBackward, arrays_of
from jaxfilter.models import reporting
from jaxfilter.models.binding import bound
from jaxfilter.streaming import Stream, from_stream


def filter(
    model: Model,
    y: ArrayLike | Sequences,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
    inputs: Any = None,
    times: ArrayLike | None = None,
    innovations: bool = False,
) -> Result:
    """The state in each time step, given `y` up to that time step.

    Args:
        model: The model.
        y: (T,) or (T, n), with NaN for a missing entry. Its precision is that of the result.
            For a `jf.Sequences`, the result is a list.
        method: By default `Kalman()` for a `LinearGaussian`. For a `LinearNonGaussian` it is
            `Grid(1000)` with one state, and otherwise `RaoBlackwell(1000)`.
        key: A JAX random key, for a method that draws.
        save: What to store for each time step: "mean", "var" (and the mean) or "cov" (and both).
        quantiles: Probabilities whose quantiles to store too.
        inputs: An array or a pytree with a row for each time step. A function of the model gets
            its row in a further parameter named `u`.
        times: (T,), which never decrease. A further parameter named `dt` gets the time since the
            step before, which is 0 at the first.
        innovations: Whether a Gaussian filter should also store `innovations`, the errors of its
            predictions of y, and their `innovation_cov`.

    Returns:
        A `jf.Result`, whose `mean` is (T, d).

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.filter(model, [1.0, 2.0, 4.0]).mean.shape
        (3, 1)
    """
    labels = Labels.in_row_order(y, inputs)
    model, y, method, key = arguments(model, y, method, key, 0, inputs, times)
    if checks.flag("innovations", innovations):
        method = with_innovations(method)
    found = _attempt(_states, "filter", method, model, y, key, _save(save, quantiles), time_axis=0)
    return _of_states(found, y, labels)


def smooth(
    model: Model,
    y: ArrayLike | Sequences,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
    readout: ArrayLike | None = None,
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Result:
    """The state in each time step, given all of `y`.

    With a `readout` W, the result describes W x in place of x. For a
    large state that is faster, and stores far less.

    Args:
        model, y, method, key, save, quantiles, inputs, times: As for `jf.filter`.
        readout: W, (k, d) or (T, k, d).

    Returns:
        A `jf.Result`, whose `mean` is (T, d), or (T, k) with a readout.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> low, high = jf.smooth(model, [1.0, 2.0, 4.0]).interval(0.9)
    """
    labels = Labels.in_row_order(y, inputs)
    model, y, method, key = arguments(model, y, method, key, 0, inputs, times)
    if readout is not None:
        readout = checks.real_array("readout", readout)
        size, rows = model.state_size, y.y.shape[1] if isinstance(y, Sequences) else len(y)
        if (
            readout.shape[-1:] != (size,)
            or readout.shape[:-2] not in ((), (rows,))
            or readout.ndim < 2
        ):
            raise ValueError(
                f"readout must have shape (k, {size}) or ({rows}, k, {size}); got {readout.shape}"
            )
    wanted = _save(save, quantiles, readout)
    found = _attempt(_states, "smooth", method, model, y, key, wanted, time_axis=0)
    return _of_states(found, y, labels)


def log_likelihood(
    model: Model,
    y: ArrayLike | Sequences,
    method: Method | None = None,
    *,
    key: Key = None,
    checkpoint: bool = False,
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Float[Array, ""]:
    """log p(y), storing nothing for each time step.

    It is -inf if `y` is impossible. Under `jit` or `vmap`, it is NaN after any other failure.

    Args:
        model, y, method, key, inputs, times: As for `jf.filter`.
        checkpoint: Whether a gradient should filter twice, so that its memory grows as √T.

    Returns:
        A scalar.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> round(float(jf.log_likelihood(model, [1.0, 2.0, 4.0])), 3)
        -4.984
    """
    Labels.in_row_order(y, inputs)
    model, y, method, key = arguments(model, y, method, key, 0, inputs, times)
    return _attempt(_log_likelihood, checks.flag("checkpoint", checkpoint), method, model, y, key)


def scored(
    model: Model, y: Data, method: Method, key: Key, may_share: bool = False
) -> tuple[Array, Array]:
    """The log-likelihood with its status, for callers that are being traced."""
    model, y, method, key = arguments(model, y, method, key)
    return _log_likelihood(False, lean(method, may_share), model, y, key)


def forecast(
    model: Model,
    y: ArrayLike | Stream | Sequences,
    steps: int,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Result:
    """The next `steps` observations, after `y` or after the state of a stream.

    Time-varying arrays must cover those time steps too. So must `inputs` and `times`, which for a
    stream cover those alone. For a `jf.Sequences` they are lists, with those ahead of each.

    Args:
        model, y, method, key, save, quantiles, inputs, times: As for `jf.filter`.
        steps: How far to look ahead.

    Returns:
        A `jf.Result`, whose `mean` is (steps, n).

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.forecast(model, [1.0, 2.0, 4.0], 2).mean.shape
        (2, 1)
    """
    steps = checks.whole_number("steps", steps, most=MOST_ROWS)
    if isinstance(y, Stream):
        return from_stream(model, y, steps, method, _save(save, quantiles), inputs, times)
    if isinstance(y, Sequences):
        options: Any = {"steps": steps, "method": method, "save": save, "quantiles": quantiles}
        return pooling.forecasts(
            functools.partial(forecast, **options), model, y, steps, key, inputs, times
        )
    labels = Labels.in_row_order(y, inputs)
    model, y, method, key = arguments(model, y, method, key, steps, inputs, times)
    found = _attempt(_forecast, steps, method, model, y, key, _save(save, quantiles), ahead=steps)
    return with_labels(found, labels, data=y, is_forecast=True)


def sample(
    model: Model,
    y: ArrayLike | Sequences,
    n: int,
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Float[Array, "n T d"]:
    """`n` whole paths of the state, drawn given all of `y`. Under `jit`, a failure gives NaN.

    Args:
        model, y, method, inputs, times: As for `jf.filter`.
        n: How many paths.
        key: A JAX random key.

    Returns:
        An (n, T, d) array, or a pytree like the state.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.sample(model, [1.0, 2.0, 4.0], 5, key=jax.random.key(0)).shape
        (5, 3, 1)
    """
    n, key = checks.whole_number("n", n), checks.random_key(key, "sample")
    Labels.in_row_order(y, inputs)
    model, y, method, _ = arguments(model, y, method, key, 0, inputs, times)
    return _attempt(_sample, n, method, model, y, key, time_axis=1)


def sampled(model: Model, y: Data, n: int, method: Method, key: PRNGKeyArray) -> tuple[Any, Array]:
    """The paths with their status, for callers that are being traced."""
    model, y, method, _ = arguments(model, y, method, key)
    return _sample(n, method, model, y, key)


def viterbi(
    model: Model,
    y: ArrayLike | Sequences,
    method: Method | None = None,
    *,
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Int[Array, " T"]:
    """The most likely path of regimes, given all of `y`. Under `jit`, a failure gives -1.

    Args:
        model: A `jf.HMM`, or the model of a `jf.MarkovSwitching`.
        y, inputs, times: As for `jf.filter`.
        method: A `jf.ForwardBackward`.

    Returns:
        (T,) integers.

    Example:
        >>> A = np.full((2, 2), 0.5)
        >>> model = jf.HMM(transition=A, observation=lambda k, t: jf.dist.Normal(k))
        >>> jf.viterbi(model, [0.1, 2.0, -1.0]).tolist()
        [0, 1, 0]
    """
    Labels.in_row_order(y, inputs)
    method = ForwardBackward() if method is None else method
    if not isinstance(method, ForwardBackward):
        raise TypeError(f"method must be a jf.ForwardBackward; got {method!r}")
    if isinstance(y, Sequences):  # the best path through the padding would bend the rest
        return pooling.in_turn(functools.partial(viterbi, method=method), model, y, inputs, times)
    model, y, method, _ = arguments(model, y, method, None, 0, inputs, times)
    return _attempt(_viterbi, None, method, model, y)


def simulate(
    model: Model,
    steps: int,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Simulation:
    """States and observations drawn from the model. A diffuse state starts at its mean.

    Args:
        model: The model.
        steps: How many time steps.
        inputs, times: As for `jf.filter`.
        key: A JAX random key.

    Returns:
        The `states`, (steps, d), the `observations`, (steps, n), and any `regimes`, (steps,).

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.simulate(model, 10, key=jax.random.key(0)).observations.shape
        (10, 1)
    """
    steps = checks.whole_number("steps", steps, most=MOST_ROWS)
    dtype = getattr(model, "dtype", None)
    model = specialised(bound(model, Covariates.read(inputs, times, steps, dtype), dtype))
    check_rows(model, steps, f"steps is {steps}")
    simulation, status = _simulate(steps, model, checks.random_key(key, "simulate"))
    raise_on_failure(status)
    return simulation


def _save(save: str, quantiles: Sequence[float], readout: Any = None) -> Save:
    moments = checks.one_of("save", save, ["mean", "var", "cov"])
    return Save(moments, checks.probabilities("quantiles", quantiles), readout)


def _attempt(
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


def _of_states(found: Any, y: Any, labels: Labels) -> Any:
    if isinstance(y, Sequences):
        return [
            _of_states(x, None, y.labels[at] if y.labels else labels) for at, x in enumerate(found)
        ]
    return with_labels(found, labels, series=(), name="")


def _impoverished(model: Model, answer: Any) -> str:
    marks = getattr(answer, "impoverished", ())
    names = list(itertools.compress(reporting.names_of(model), np.asarray(marks)))
    return f". Those states: {', '.join(names[:20])}{', ...' * (len(names) > 20)}" * bool(names)


def _judged(result: Result, model: Model, y: Data) -> tuple[Result, Array]:
    numbers = result.log_likelihood, result.status, result.mean, result.var
    status = overall_status(model, first_steps(len(y)), y, *numbers)
    return replace(result, status=status), status


@compiled(settings=1)
def _states(verb: str, method: Method, model: Model, y: Data, key: Key, save: Save) -> Any:
    result = getattr(method.for_data(model, y), verb)(model, y, key, save)
    if isinstance(result, Estimate):
        result = save.applied_to(result, method.gaussian)
    result, status = _judged(result, model, y)
    return result if save.readout is not None else reporting.of_moments(model, result), status


@compiled(settings=1)
def _forecast(steps: int, method: Method, model: Model, y: Data, key: Key, save: Save) -> Any:
    whole = with_future(y, steps)
    return _judged(method.for_data(model, whole).forecast(model, y, steps, key, save), model, whole)


@compiled(settings=1)
def _log_likelihood(checkpoint: bool, method: Method, model: Model, y: Data, key: Key) -> Any:
    value, own = method.for_data(model, y).log_likelihood(model, y, key, *[True] * checkpoint)
    failure = first_failure(*model_failures(model, first_steps(len(y))), (~has_result(own), own))
    warning = first_failure((jnp.isnan(value), Status.NOT_FINITE), (jnp.isfinite(value), own))
    # Multiplying spoils the gradient too, where `where` would leave it a plausible 0.
    return value * jnp.where(failure == Status.OK, 1, jnp.nan), first_of(failure, warning)


@compiled(settings=1)
def _sample(n: int, method: Method, model: Model, y: Data, key: PRNGKeyArray) -> Any:
    if not method.gaussian:
        reason = f"jf.{type(method).__name__} picks its samples, so they have no derivative"
        method, model, y = without_derivative((method, model, y), reason)
    paths, own = method.for_data(model, y).sample(model, y, n, key)
    status = overall_status(model, first_steps(len(y)), y, jnp.zeros(()), own, paths)
    return reporting.of_draws(model, jnp.where(has_result(status), paths, jnp.nan)), status


@compiled(settings=1)
def _viterbi(_: None, method: ForwardBackward, model: Any, y: Data) -> Any:
    path, total = most_likely(*arrays_of(*lax.stop_gradient((model, y))), method.parallel)
    status = overall_status(model, first_steps(len(y)), y, total, first_failure(), path)
    return jnp.where(status == Status.OK, path, -1), status


@compiled(settings=1)
def _simulate(steps: int, model: Model, key: PRNGKeyArray) -> Any:
    simulation = model.simulate(steps, key)
    failure = first_failure(*model_failures(model, first_steps(steps)))
    finite = jnp.isfinite(jnp.hstack([simulation.states, simulation.observations])).all()
    both = simulation.states, simulation.observations
    states, y = (jnp.where(failure == Status.OK, x, jnp.nan) for x in both)
    simulation = replace(simulation, states=reporting.of_draws(model, states), observations=y)
    return simulation, first_of(failure, first_failure((~finite, Status.NOT_FINITE)))
