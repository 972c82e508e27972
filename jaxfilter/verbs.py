"""The verbs. Each checks its arguments, runs one compiled program, and reports how it ended."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter import lengths
from jaxfilter.arguments import (
    MOST_ROWS,
    arguments,
    check_rows,
    overall_status,
    specialised,
)
from jaxfilter.core import checks
from jaxfilter.core.derivatives import without_derivative
from jaxfilter.core.method import Key, Method, Rows
from jaxfilter.core.model import Model
from jaxfilter.core.programs import compiled
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Result, Save, Simulation
from jaxfilter.core.status import Status, first_failure, has_result, known_status, raise_on_failure


def filter(
    model: Model,
    y: ArrayLike,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
) -> Result:
    """The state in each row, given `y` up to that row.

    Args:
        model: The model.
        y: (T,) or (T, n), with NaN for a missing entry. Its precision is that of the result.
        method: By default `Kalman()` for a `LinearGaussian`. For a `LinearNonGaussian` it is
            `Grid(1000)` with one state, and otherwise `RaoBlackwell(1000)`.
        key: A JAX random key, for a method that draws.
        save: What to store for each row: "mean", "var" (and the mean) or "cov" (and both).
        quantiles: Probabilities whose quantiles to store too.
    """
    model, y, method, key = arguments(model, y, method, key)
    return _attempt(_states, "filter", method, model, y, key, _save(save, quantiles), time_axis=0)


def smooth(
    model: Model,
    y: ArrayLike,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
    readout: ArrayLike | None = None,
) -> Result:
    """The state in each row, given all of `y`. The arguments are those of `filter`.

    With a `readout` W of shape (k, d) or (T, k, d), the result describes W x in place of x. For a
    large state that is faster, and stores far less.
    """
    model, y, method, key = arguments(model, y, method, key)
    if readout is not None:
        readout = checks.real_array("readout", readout)
        size = model.state_size
        if (
            readout.shape[-1:] != (size,)
            or readout.shape[:-2] not in ((), (len(y),))
            or readout.ndim < 2
        ):
            raise ValueError(
                f"readout must have shape (k, {size}) or ({len(y)}, k, {size}); got {readout.shape}"
            )
    return _attempt(
        _states, "smooth", method, model, y, key, _save(save, quantiles, readout), time_axis=0
    )


def log_likelihood(
    model: Model,
    y: ArrayLike,
    method: Method | None = None,
    *,
    key: Key = None,
    checkpoint: bool = False,
) -> Float[Array, ""]:
    """log p(y), storing nothing for each row.

    It is -inf if `y` is impossible. Under `jit` or `vmap`, it is NaN after any other failure.
    With `checkpoint`, a gradient filters twice, and its memory grows as √T.
    """
    model, y, method, key = arguments(model, y, method, key)
    method = replace(method, _checkpoint=True) if checks.flag("checkpoint", checkpoint) else method
    return _attempt(_log_likelihood, "log_likelihood", method, model, y, key)


def scored(model: Model, y: Rows, method: Method, key: Key) -> tuple[Array, Array]:
    """The log-likelihood with its status, for callers that are being traced."""
    model, y, method, key = arguments(model, y, method, key)
    return _log_likelihood("log_likelihood", replace(method, _may_share=False), model, y, key)


def forecast(
    model: Model,
    y: ArrayLike,
    steps: int,
    method: Method | None = None,
    *,
    key: Key = None,
    save: str = "cov",
    quantiles: Sequence[float] = (),
) -> Result:
    """The next `steps` observations. Time-varying arrays must cover those rows too."""
    steps = checks.whole_number("steps", steps, most=MOST_ROWS)
    model, y, method, key = arguments(model, y, method, key, ahead=steps)
    return _attempt(_forecast, steps, method, model, y, key, _save(save, quantiles), ahead=steps)


def sample(
    model: Model, y: ArrayLike, n: int, method: Method | None = None, *, key: PRNGKeyArray
) -> Float[Array, "n T d"]:
    """`n` whole paths of the state, drawn given all of `y`. Under `jit`, a failure gives NaN."""
    n, key = checks.whole_number("n", n), checks.random_key(key, "sample")
    model, y, method, _ = arguments(model, y, method, key)
    return _attempt(_sample, n, method, model, y, key, time_axis=1)


def simulate(model: Model, steps: int, *, key: PRNGKeyArray) -> Simulation:
    """States and observations drawn from the model. A diffuse state starts at its mean."""
    model, steps = specialised(model), checks.whole_number("steps", steps, most=MOST_ROWS)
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
    y: Rows,
    *rest: Any,
    ahead: int = 0,
    time_axis: int | None = None,
) -> Any:
    """The model covers `ahead` rows after `y`. The answer has those of `y` along `time_axis`."""
    rows = len(y)
    method, model, y, rest = lengths.padded((program, setting), method, model, y, rest, ahead)
    answer, status = program(setting, method, model, y, *rest)
    if (failure := known_status(status)) and (careful := method._retry(failure)) is not None:
        answer, status = program(setting, careful, model, y, *rest)
    raise_on_failure(status)
    return answer if time_axis is None or len(y) == rows else lengths.cut(answer, rows, time_axis)


def _judged(result: Result, model: Model, y: Rows) -> tuple[Result, Array]:
    status = overall_status(model, y, result.log_likelihood, result.status, result.mean, result.var)
    return replace(result, status=status), status


@compiled(settings=1)
def _states(verb: str, method: Method, model: Model, y: Rows, key: Key, save: Save) -> Any:
    return _judged(getattr(method._for_data(model, y), verb)(model, y, key, save), model, y)


@compiled(settings=1)
def _forecast(steps: int, method: Method, model: Model, y: Rows, key: Key, save: Save) -> Any:
    method = method._for_data(model, jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan))
    return _judged(method.forecast(model, y, steps, key, save), model, y)


@compiled(settings=1)
def _log_likelihood(_: str, method: Method, model: Model, y: Rows, key: Key) -> Any:
    value, own = method._for_data(model, y).log_likelihood(model, y, key)
    valid = model._is_valid()
    status = first_failure(
        (~valid, Status.INVALID_MODEL),
        (~has_result(own), own),
        (jnp.isnan(value), Status.NOT_FINITE),
        (jnp.isfinite(value), own),
    )
    # Multiplying spoils the gradient too, where `where` would leave it a plausible 0.
    return value * jnp.where(valid & has_result(own), 1, jnp.nan), status


@compiled(settings=1)
def _sample(n: int, method: Method, model: Model, y: Rows, key: PRNGKeyArray) -> Any:
    if not method.gaussian:
        reason = f"jf.{type(method).__name__} picks its samples, so they have no derivative"
        method, model, y = without_derivative((method, model, y), reason)
    paths, own = method._for_data(model, y).sample(model, y, n, key)
    status = overall_status(model, y, jnp.zeros(()), own, paths)
    return jnp.where(has_result(status), paths, jnp.nan), status


@compiled(settings=1)
def _simulate(steps: int, model: Model, key: PRNGKeyArray) -> Any:
    simulation, valid = model._simulate(steps, key), model._is_valid()
    status = first_failure(
        (~valid, Status.INVALID_MODEL),
        (
            ~jnp.isfinite(jnp.hstack([simulation.states, simulation.observations])).all(),
            Status.NOT_FINITE,
        ),
    )
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), simulation), status
