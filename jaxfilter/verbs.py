"""The verbs. Each checks its arguments, runs one compiled program, and reports how it ended."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter.core import checks, loops
from jaxfilter.core.linalg import full_precision
from jaxfilter.core.method import Belief, Key, Method, Row, Rows, cast
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.results import Estimate, Result, Save, Simulation
from jaxfilter.core.status import Status, first_failure, known_status, raise_on_failure
from jaxfilter.methods.kalman.method import Kalman
from jaxfilter.models.linear import LinearGaussian

# Rows are counted in 32 bits.
MOST_ROWS = 2**31 - 1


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
        method: By default `Kalman()`, for a `LinearGaussian`.
        key: A JAX random key, for a method that draws.
        save: What to store for each row: "mean", "var" (and the mean) or "cov" (and both).
        quantiles: Probabilities whose quantiles to store too.
    """
    model, y, method, key = arguments(model, y, method, key)
    return _attempt(_states, "filter", method, model, y, key, _save(save, quantiles))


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
    return _attempt(_states, "smooth", method, model, y, key, _save(save, quantiles, readout))


def log_likelihood(
    model: Model, y: ArrayLike, method: Method | None = None, *, key: Key = None
) -> Float[Array, ""]:
    """log p(y), storing nothing for each row.

    It is -inf if `y` is impossible. Under `jit` or `vmap`, it is NaN after any other failure.
    """
    model, y, method, key = arguments(model, y, method, key)
    return _attempt(_log_likelihood, "log_likelihood", method, model, y, key)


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
    return _attempt(_forecast, steps, method, model, y, key, _save(save, quantiles))


def sample(
    model: Model, y: ArrayLike, n: int, method: Method | None = None, *, key: PRNGKeyArray
) -> Float[Array, "n T d"]:
    """`n` whole paths of the state, drawn given all of `y`. Under `jit`, a failure gives NaN."""
    n, key = checks.whole_number("n", n), checks.random_key(key, "sample")
    model, y, method, _ = arguments(model, y, method, key)
    return _attempt(_sample, n, method, model, y, key)


def simulate(model: Model, steps: int, *, key: PRNGKeyArray) -> Simulation:
    """States and observations drawn from the model. A diffuse state starts at its mean."""
    model, steps = specialised(model), checks.whole_number("steps", steps, most=MOST_ROWS)
    _check_rows(model, steps, f"steps is {steps}")
    simulation, status = _simulate(steps, model, checks.random_key(key, "simulate"))
    raise_on_failure(status)
    return simulation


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
    method = _method(model, method, streaming=True)
    state = _start(method, model, _key(method, key))
    raise_on_failure(state.status)
    return state


def step(
    model: Model, state: State, y_t: ArrayLike, method: Method | None = None
) -> tuple[State, Estimate]:
    """Take in one row, by the very step that `filter` scans. `method` is that of `start`."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from jf.start or jf.step; got {type(state).__name__}")
    model = specialised(model)
    method = _method(model, state.method if method is None else method, streaming=True)
    if _kind(method, model) != state._kind:
        raise ValueError(
            f"state was started with {state.method} on {state._kind[1]} states; "
            f"got {method} on {model.state_size}"
        )
    row, size = checks.real_array("y_t", y_t), model.observation_size
    if row.shape != (size,) and (row.shape, size) != ((), 1):
        raise ValueError(f"y_t must have shape ({size},) for this model; got {row.shape}")
    checks.refuse_infinite("y_t", row)
    state, estimate = _step(method, model, state, row)
    raise_on_failure(state.status)
    return state, estimate


def arguments(
    model: Model, y: ArrayLike, method: Method | None, key: Key, ahead: int = 0
) -> tuple[Model, Any, Method, Key]:
    """The arguments that the verbs share, checked and ready for a compiled program."""
    model = specialised(model)
    rows = checks.observations(y, model.observation_size)
    need = f"y has {len(rows)}" + (f" and the forecast {ahead} more" if ahead else "")
    _check_rows(model, len(rows) + ahead, need)
    method = _method(model, method)
    return model, rows, method, _key(method, key)


def specialised(model: Any) -> Model:
    if not isinstance(model, Model):
        family = hasattr(model, "build")
        hint = ". Fit this family with jf.fit, or call its .build(params)" if family else ""
        raise TypeError(
            f"model must be a model such as jf.LinearGaussian; got {type(model).__name__}{hint}"
        )
    return model._specialised()


def _method(model: Model, method: Any, streaming: bool = False) -> Method:
    if method is None:
        if not isinstance(model, LinearGaussian):
            raise TypeError(f"method is missing, and a {type(model).__name__} has no default one")
        method = Kalman()
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as jf.Kalman(); got {method!r}")
    method._check(model, streaming)
    return method


def _key(method: Method, key: Any) -> Key:
    return checks.random_key(key, type(method).__name__) if method.needs_key else None


def _kind(method: Method, model: Model) -> Any:
    return jax.tree.structure(method), model.state_size


def _check_rows(model: Model, rows: int, need: str) -> None:
    if model.rows is not None and model.rows < rows:
        raise ValueError(f"the model's time-varying arrays have {model.rows} rows, but {need}")


def _save(save: str, quantiles: Sequence[float], readout: Any = None) -> Save:
    moments = checks.one_of("save", save, ["mean", "var", "cov"])
    return Save(moments, checks.probabilities("quantiles", quantiles), readout)


def _attempt(program: Callable[..., Any], setting: Any, method: Method, *rest: Any) -> Any:
    answer, status = program(setting, method, *rest)
    if (failure := known_status(status)) and (careful := method._retry(failure)) is not None:
        answer, status = program(setting, careful, *rest)
    raise_on_failure(status)
    return answer


def _compiled(program: Callable[..., Any]) -> Any:
    """Compile `program`, anew for each value of its first argument."""
    return jax.jit(full_precision(program), static_argnums=0)


def _status(
    model: Model, y: Array, total: Array, own: ArrayLike, mean: Any, *spreads: Any
) -> Array:
    """How a run ended. A variance may be infinite, since a diffuse state's is."""
    broken = jnp.isnan(total) | ~jnp.isfinite(mean).all()
    for spread in jax.tree.leaves(spreads):
        broken |= jnp.isnan(spread).any()
    return first_failure(
        (~model._is_valid(), Status.INVALID_MODEL),
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION),
        (own != Status.OK, own),
        (broken, Status.NOT_FINITE),
    )


def _judged(result: Result, model: Model, y: Rows) -> tuple[Result, Array]:
    status = _status(model, y, result.log_likelihood, result.status, result.mean, result.var)
    return replace(result, status=status), status


@_compiled
def _states(verb: str, method: Method, model: Model, y: Rows, key: Key, save: Save) -> Any:
    return _judged(getattr(method, verb)(model, y, key, save), model, y)


@_compiled
def _forecast(steps: int, method: Method, model: Model, y: Rows, key: Key, save: Save) -> Any:
    return _judged(method.forecast(model, y, steps, key, save), model, y)


@_compiled
def _log_likelihood(_: str, method: Method, model: Model, y: Rows, key: Key) -> Any:
    value, valid = method.log_likelihood(model, y, key), model._is_valid()
    status = first_failure((~valid, Status.INVALID_MODEL), (jnp.isnan(value), Status.NOT_FINITE))
    # Multiplying spoils the gradient too, where `where` would leave it a plausible 0.
    return value * jnp.where(valid, 1, jnp.nan), status


@_compiled
def _sample(n: int, method: Method, model: Model, y: Rows, key: PRNGKeyArray) -> Any:
    paths, own = method.sample(model, y, n, key)
    status = _status(model, y, jnp.zeros(()), own, paths)
    return jnp.where(status == Status.OK, paths, jnp.nan), status


@_compiled
def _simulate(steps: int, model: Model, key: PRNGKeyArray) -> Any:
    simulation, valid = model._simulate(steps, key), model._is_valid()
    status = first_failure(
        (~valid, Status.INVALID_MODEL), (~jnp.isfinite(simulation.states).all(), Status.NOT_FINITE)
    )
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), simulation), status


@jax.jit
@full_precision
def _start(method: Method, model: Model, key: Key) -> State:
    belief = method.start(loops.at_row(method.prepare(model, model.dtype), 0), key)
    status = first_failure((~model._is_valid(), Status.INVALID_MODEL))
    total = jnp.zeros((), model.dtype)
    return State(belief, jnp.int32(0), total, status, method, _kind(method, model))


@jax.jit
@full_precision
def _step(method: Method, model: Model, state: State, y: Row) -> tuple[State, Estimate]:
    t, dtype = state.t, state.log_likelihood.dtype
    y = cast(y, dtype).reshape(-1)
    inputs = method, loops.at_row(method.prepare(model, dtype), t), y
    transition = method._transition(lambda method, model, belief, estimate, t: estimate)
    (belief, total), now = loops.one_row(
        transition, (state.belief, state.log_likelihood), inputs, t
    )
    status = first_failure(
        (state.status != Status.OK, state.status),
        (t >= (model.rows or MOST_ROWS), Status.PAST_LAST_ROW),
        (True, _status(model, y, total, Status.OK, now.mean, now.cov)),
    )
    now = replace(now, cov=Save().row(now.mean, now.cov)["cov"])
    return State(belief, t + 1, total, status, method, state._kind), now
