"""What the verbs share: reading their arguments, and judging how a run ended."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxfilter.backend.tracing import full_precision, is_traced
from jaxfilter.core import checks
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import Status, first_failure, has_result
from jaxfilter.core.types import Key
from jaxfilter.methods.grid.method import Grid
from jaxfilter.methods.kalman import Kalman
from jaxfilter.methods.laplace.method import Laplace
from jaxfilter.methods.rao_blackwell.method import RaoBlackwell
from jaxfilter.methods.regimes.collapsing import Kim
from jaxfilter.methods.regimes.forward_backward import ForwardBackward
from jaxfilter.models.binding import bound
from jaxfilter.models.glm import LinearGLM
from jaxfilter.models.linear import LinearGaussian, zeros_of
from jaxfilter.models.non_gaussian import LinearNonGaussian
from jaxfilter.models.regimes.base import RegimeModel
from jaxfilter.models.regimes.switching import Switching
from jaxfilter.models.state_space import StateSpace

# Time steps are counted in 32 bits.
MOST_ROWS = 2**31 - 1


def arguments(
    model: Model,
    y: ArrayLike | Sequences,
    method: Method | None,
    key: Key,
    ahead: int = 0,
    inputs: Any = None,
    times: Any = None,
) -> tuple[Model, Any, Method, Key]:
    """The arguments that the verbs share, checked and ready for a compiled program."""
    if isinstance(y, Sequences):  # whose model is bound to the inputs of each in its turn
        check_sequences(inputs, times)
        first, covariates = jax.tree.map(lambda x: x[0], (y.y, y.covariates))
        example, _, method, key = arguments(
            bound(model, covariates, first.dtype), first, method, key
        )
        for sequence in () if is_traced(y.y) else np.asarray(y.y)[1:]:
            example.check_data(sequence)
        return model if covariates.rows else example, y, method, key
    rows = checks.real_array("y", y)
    dtype = jax.dtypes.canonicalize_dtype(rows.dtype)
    covariates = Covariates.read(inputs, times, len(rows) + ahead if rows.ndim else 0, dtype)
    model = specialised(bound(model, covariates, dtype), dtype)
    rows = checks.observations(rows, model.observation_size)
    if type(model).check_data is not Model.check_data and not is_traced(rows):
        model.check_data(np.asarray(rows))
    need = f"y has {len(rows)}" + (f" and the forecast {ahead} more" if ahead else "")
    check_rows(model, len(rows) + ahead, need)
    method = chosen_method(model, method, dtype)
    return model, rows, method, key_for(method, key)


def check_sequences(inputs: Any, times: Any) -> None:
    if inputs is not None or times is not None:
        raise TypeError("each sequence has its own inputs and times; pass them to jf.Sequences")


# A user's functions are traced here, and their products need full precision too.
@full_precision
def specialised(model: Any, dtype: Any = None) -> Model:
    """With what is known before tracing made static: its zeros, and the form of its functions."""
    if not isinstance(model, Model):
        family = hasattr(model, "build")
        hint = ". Fit this family with jf.fit, or call its .build(params)" if family else ""
        raise TypeError(
            f"model must be a model such as jf.LinearGaussian; got {type(model).__name__}{hint}"
        )

    def of_part(part: Any) -> Any:
        if isinstance(part, LinearGaussian):
            return replace(part, zeros=zeros_of(part))
        return part.specialised(dtype) if isinstance(part, StateSpace) else part

    return jax.tree.map(
        of_part, model, is_leaf=lambda x: isinstance(x, LinearGaussian | StateSpace)
    )


def unspecialised(model: Model) -> Model:
    """For a model that is handed to the user, whose arrays may then change."""

    def is_linear(part: Any) -> bool:
        return isinstance(part, LinearGaussian)

    return jax.tree.map(
        lambda x: replace(x, zeros=None) if is_linear(x) else x, model, is_leaf=is_linear
    )


@full_precision
def chosen_method(model: Model, method: Any, dtype: Any, streaming: bool = False) -> Method:
    method = _default_method(model) if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as jf.Kalman(); got {method!r}")
    method.check(model, streaming)
    return method.for_model(model, dtype)


def _default_method(model: Model) -> Method:
    if (own := model.default_method()) is not None:
        return own
    if isinstance(model, LinearGaussian):
        return Kalman()
    if isinstance(model, RegimeModel):
        return Kim() if isinstance(model, Switching) else ForwardBackward()
    if isinstance(model, LinearGLM):
        return Laplace()
    if isinstance(model, LinearNonGaussian):
        return Grid(1000) if model.state_size == 1 else RaoBlackwell(1000)
    raise TypeError(
        f"method is missing: a {type(model).__name__} needs one, such as jf.Particle(10_000) or, "
        "for a scalar state, jf.Grid(1000)"
    )


def key_for(method: Method, key: Any) -> Key:
    return checks.random_key(key, type(method).__name__) if method.needs_key else None


def first_steps(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)


def check_rows(model: Model, rows: int, need: str) -> None:
    if model.rows is not None and model.rows < rows:
        raise ValueError(
            f"the model's time-varying arrays have {model.rows} rows, but {need}; any regressors "
            "or exposure must reach that far"
        )


def model_failures(model: Model, times: Array) -> list[tuple[Array, Status]]:
    """What may be wrong with the model itself at these time steps, for `first_failure`."""
    return [(~model.is_valid(), Status.INVALID_MODEL), (~model.covers(times), Status.PAST_LAST_ROW)]


def overall_status(
    model: Model, times: Array, y: Array, total: Array, own: ArrayLike, mean: Any, *spreads: Any
) -> Array:
    """How a run ended. A variance may be infinite, since a diffuse state's is."""
    broken = jnp.isnan(total) | ~jnp.isfinite(mean).all()
    for spread in jax.tree.leaves(spreads):
        broken |= jnp.isnan(spread).any()
    return first_failure(
        *model_failures(model, times),
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        ((own == Status.NO_DENSITY) | (own == Status.NO_VARIANCE), own),
        (jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION),
        (~has_result(own), own),
        (broken, Status.NOT_FINITE),
        (True, own),
    )
