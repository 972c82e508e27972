"""`jf.fit`: maximum likelihood by gradient, in one compiled program."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxfilter import verbs
from jaxfilter.core import checks
from jaxfilter.core.linalg import full_precision
from jaxfilter.core.method import Key, Method, Rows, cast
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.staging import Staged, stage
from jaxfilter.core.status import (
    ConvergenceWarning,
    Status,
    first_failure,
    known_status,
    raise_on_failure,
)
from jaxfilter.fitting.minimise import Minimum, minimise
from jaxfilter.fitting.result import Fit
from jaxfilter.fitting.space import Space
from jaxfilter.fitting.starts import screen
from jaxfilter.models.constraints import Fixed, Parameter, as_parameter
from jaxfilter.models.family import Family, Params, check_names

Start = Mapping[str, Any]


def fit(
    model: Family | Callable[[Params], Model],
    y: ArrayLike,
    method: Method | None = None,
    *,
    start: Start | Sequence[Start] | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    key: Key = None,
) -> Fit:
    """Maximise the likelihood, which minimises ABIC.

    Args:
        model: A family such as `jf.Structural`, or a function from a dict of parameters to a model.
        y: (T,) or (T, n), with NaN for a missing entry.
        method: What computes the likelihood. By default `Kalman()`.
        start: For each name, `jf.positive`, `jf.bounded`, `jf.stationary`, `jf.fixed`, or a plain
            value for any real number. A family finds the starts that are not given, and keeps its
            own constraint on a plain value. In a list of dicts, each is one more start, and those
            after the first need only the values that differ.
        optimizer: An optax optimiser, in place of L-BFGS.
        max_steps: The most evaluations of the gradient in the search from one start.
        key: A JAX random key, for a method that draws.
    """
    y, max_steps = checks.observations(y), checks.whole_number("max_steps", max_steps, most=10**9)
    y = y.astype(jax.dtypes.canonicalize_dtype(y.dtype))
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must come from optax, as optax.adam(0.1); got {optimizer!r}")
    family = model if isinstance(model, Family) else None
    parameters, starts = _read_starts(start, family, y)
    if family is not None:
        build: Any = family
        example = jax.eval_shape(
            lambda f, p: f.build(p)._specialised(), family, _values(parameters)
        )
    elif callable(model):
        build = stage(lambda params: verbs.specialised(model(params)), _values(parameters))
        example = build.outputs
    else:
        raise TypeError(
            "model must be a family such as jf.Structural, or a function from parameters to a "
            f"model; got {type(model).__name__}"
        )
    _, y, method, key = verbs.arguments(example, y, method, key)
    result = _fit(optimizer, max_steps, build, Space(parameters), starts, y, method, key)
    # JAX sorts the keys of a dict, and the user's order reads better.
    result = replace(result, names=tuple(parameters))
    if known_status(result.status) == Status.NOT_CONVERGED:
        warnings.warn(Status.NOT_CONVERGED.message, ConvergenceWarning, stacklevel=2)
    else:
        raise_on_failure(result.status)
    return result


def _values(parameters: dict[str, Parameter]) -> Params:
    return {name: parameter.value for name, parameter in parameters.items()}


def _read_starts(
    start: Any, family: Family | None, y: Rows
) -> tuple[dict[str, Parameter], list[Params]]:
    """Each parameter's constraint, and for each start the values that the user chose."""
    given = list(start) if isinstance(start, list | tuple) else [{} if start is None else start]
    if not given or not isinstance(given[0], Mapping):
        raise TypeError(f"start must be a dict by parameter name, or a list of them; got {start!r}")
    if family is not None:
        parameters = family._parameters(y.shape[1])
    elif given[0]:
        parameters = {name: as_parameter(f"start[{name!r}]", v) for name, v in given[0].items()}
    else:
        raise TypeError("start is missing: name each parameter, as start={'q': jf.positive(1.0)}")
    starts: list[Params] = []
    for values in given:
        check_names("start", values, parameters)
        chosen = dict(starts[0]) if starts else {}
        for name, value in values.items():
            label, is_constraint = f"start[{name!r}]", isinstance(value, Parameter)
            if is_constraint and not starts:
                parameters[name] = replace(value, value=parameters[name].value)
            moved = parameters[name].starting_at(label, value.value if is_constraint else value)
            parameters[name] = parameters[name] if starts else moved
            chosen[name] = moved.value
        starts.append(chosen)
    return _in_precision(parameters, y.dtype), _in_precision(starts, y.dtype)


def _in_precision(tree: Any, dtype: Any) -> Any:
    if isinstance(tree, dict):  # keeps the order of the keys
        return {name: _in_precision(value, dtype) for name, value in tree.items()}
    return jax.tree.map(lambda array: array.astype(dtype), tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _fit(
    optimizer: Any,
    max_steps: int,
    source: Family | Staged,
    space: Space,
    chosen: list[Params],
    y: Rows,
    method: Method,
    key: Key,
) -> Fit:
    source, space, chosen, y = lax.stop_gradient((source, space, chosen, y))
    family = source if isinstance(source, Family) else None
    build = source.build if isinstance(source, Family) else source
    space, starts, exact = _begin(family, space, chosen, y)
    count = jnp.sum(~jnp.isnan(y))
    example = jax.eval_shape(build, _values(space.parameters))
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (count < example._diffuse_states + space.size, Status.TOO_FEW_ROWS),
        (exact, Status.EXACT_FIT),
    )

    def loss(params: Params) -> Array:
        return -verbs.log_likelihood(build(params), y, method, key=key)

    if space.size:
        minimum, steps = minimise(
            lambda x: loss(space.constrain(x)),
            jax.vmap(space.release)(starts),
            functools.partial(space.each, lambda parameter, x: parameter.spacing(x)),
            count.astype(y.dtype),
            optimizer,
            max_steps,
            skip=status != Status.OK,
        )
        params, errors = space.constrain(minimum.point.x), _standard_errors(space, minimum)
        value, converged = minimum.point.value, minimum.converged
    else:
        params, errors, steps = _values(space.parameters), {}, jnp.int32(0)
        value, converged = loss(params), jnp.array(True)
    status = first_failure(
        (status != Status.OK, status),
        (~jnp.isfinite(value), Status.INVALID_START),
        (~converged, Status.NOT_CONVERGED),
    )
    spoilt = jnp.where((status == Status.OK) | (status == Status.NOT_CONVERGED), 0, jnp.nan)
    params |= {name: params[name] + spoilt for name in space.free}
    return Fit(
        _params=params,
        _errors={name: errors.get(name, 0 * params[name]) + spoilt for name in params},
        log_likelihood=spoilt - value,
        status=status,
        steps=steps,
        observations=count,
        model=cast(build(params), y.dtype)._general(),
        family=family,
        y=y,
        method=method,
        key=key,
        free_parameters=space.size,
        fixed=tuple(name for name in params if name not in space.free),
    )


def _begin(
    family: Family | None, space: Space, chosen: list[Params], y: Rows
) -> tuple[Space, Params, Array]:
    """The space scaled to the starts, those starts along a first axis, and if the fit is exact."""
    found, exact = {name: p.value[None] for name, p in space.parameters.items()}, jnp.array(False)
    if family is not None and any(name not in chosen[0] for name in space.free):
        held = {n: p.value for n, p in space.parameters.items() if isinstance(p, Fixed)}
        found, exact = screen(family, y, held)
    starts = {
        name: jnp.concatenate([jnp.broadcast_to(c.get(name, array), array.shape) for c in chosen])
        for name, array in found.items()
    }
    # A variance must be able to fall far below its smallest start before it counts as zero.
    units = {n: p.scaled_to(starts[n]) for n, p in space.free.items() if n not in chosen[0]}
    return Space(space.parameters | units), starts, exact


def _standard_errors(space: Space, minimum: Minimum) -> Params:
    """By the delta method. NaN at a bound, and where the data do not determine a parameter."""
    x = minimum.point.x
    if minimum.covariance is None:
        return space.split(jnp.full_like(x, jnp.nan))
    jacobian = jax.jacfwd(functools.partial(space.each, lambda p, x: p.constrain(x)))(x)
    errors = jnp.sqrt(((jacobian @ minimum.covariance) * jacobian).sum(1))
    void = minimum.flat | space.each(lambda p, *pieces: p.at_bound(*pieces), x, minimum.curvature)
    void = ((jacobian != 0) & void).any(1) | void | ~minimum.converged
    return space.split(jnp.where(void, jnp.nan, errors))
