"""The verbs. Each checks its arguments, runs one compiled program, and reports how it ended."""

import functools
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter import pooling, runs
from jaxfilter.arguments import (
    MOST_ROWS,
    arguments,
    check_rows,
    specialised,
)
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import Labels, with_labels
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.results import Result, Save, Simulation
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import (
    raise_on_failure,
)
from jaxfilter.core.types import Key
from jaxfilter.methods.gate import with_innovations
from jaxfilter.methods.regimes.forward_backward import ForwardBackward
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
    wanted = _save(save, quantiles)
    found = runs.attempt(runs.states, "filter", method, model, y, key, wanted, time_axis=0)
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
    found = runs.attempt(runs.states, "smooth", method, model, y, key, wanted, time_axis=0)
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
    checkpoint = checks.flag("checkpoint", checkpoint)
    return runs.attempt(runs.log_likelihood, checkpoint, method, model, y, key)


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
    wanted = _save(save, quantiles)
    found = runs.attempt(runs.forecast, steps, method, model, y, key, wanted, ahead=steps)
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
    return runs.attempt(runs.sample, n, method, model, y, key, time_axis=1)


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
    return runs.attempt(runs.viterbi, None, method, model, y)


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
    simulation, status = runs.simulate(steps, model, checks.random_key(key, "simulate"))
    raise_on_failure(status)
    return simulation


def _save(save: str, quantiles: Sequence[float], readout: Any = None) -> Save:
    moments = checks.one_of("save", save, ["mean", "var", "cov"])
    return Save(moments, checks.probabilities("quantiles", quantiles), readout)


def _of_states(found: Any, y: Any, labels: Labels) -> Any:
    if isinstance(y, Sequences):
        return [
            _of_states(x, None, y.labels[at] if y.labels else labels) for at, x in enumerate(found)
        ]
    return with_labels(found, labels, series=(), name="")
