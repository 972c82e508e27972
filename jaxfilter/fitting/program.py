"""The compiled program that `jf.fit` runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfilter import verbs
from jaxfilter.arguments import arguments
from jaxfilter.core.derivatives import without_derivative
from jaxfilter.core.method import Key, Method, Rows, cast
from jaxfilter.core.model import Model
from jaxfilter.core.programs import compiled
from jaxfilter.core.staging import Staged
from jaxfilter.core.status import Status, first_failure, has_result
from jaxfilter.fitting.minimise import Minimum, minimise
from jaxfilter.fitting.result import Fit
from jaxfilter.fitting.space import Space
from jaxfilter.fitting.starts import screen
from jaxfilter.fitting.stochastic import minimise_noisy
from jaxfilter.fitting.varma_starts import varma_starts
from jaxfilter.models.constraints import Fixed, Parameter
from jaxfilter.models.family import Family, Params
from jaxfilter.models.varma import VARMA


def values_of(parameters: dict[str, Parameter]) -> Params:
    return {name: parameter.value for name, parameter in parameters.items()}


@compiled(settings=2)
def run_fit(
    optimizer: Any,
    max_steps: int,
    source: Family | Staged,
    space: Space,
    chosen: list[Params],
    y: Rows,
    method: Method,
    key: Key,
) -> Fit:
    reason = "jf.fit has no derivative, though jf.log_likelihood has"
    source, space, chosen, y = without_derivative((source, space, chosen, y), reason)
    family = source if isinstance(source, Family) else None
    build = source.build if isinstance(source, Family) else source
    space, starts, hopeless = _begin(family, space, chosen, y)
    count = jnp.sum(~jnp.isnan(y))
    example = jax.eval_shape(build, values_of(space.parameters))
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (count < example._diffuse_states + space.size, Status.TOO_FEW_ROWS),
        (True, hopeless),
    )

    def score(params: Params, method: Method, key: Key) -> tuple[Array, Array]:
        return verbs.scored(build(params), y, method, key)

    def settled(x: Array) -> Method:
        """Settings that follow the parameters would make the likelihood rough, so they are held."""
        model, _, bound, _ = arguments(build(space.constrain(x)), y, method, key)
        return bound._for_data(model, y)

    def search(points: Array, used: Array, held: Method) -> tuple[Minimum, Array]:
        def loss(x: Array, key: Key = None) -> Array:
            return -score(space.constrain(x), held, key)[0]

        if key is not None:
            return minimise_noisy(loss, points[0], optimizer, max_steps, key)
        spacing = functools.partial(space.each, lambda parameter, x: parameter.spacing(x))
        has_unit = space.each(lambda p, x: jnp.full(x.shape, p.has_unit), points[0])
        return minimise(
            loss, points, spacing, has_unit, count.astype(y.dtype), optimizer, max_steps, used
        )

    def search_again(begin: tuple[Array, Array], _: None) -> Any:
        points, used = begin
        minimum, steps = search(points, used, held := settled(points[0]))
        return (points.at[0].set(minimum.point.x), jnp.minimum(used, 1)), (minimum, steps, held)

    doubt = jnp.int32(Status.OK)
    if space.size:
        points = jax.vmap(space.release)(starts)
        used = jnp.where(status == Status.OK, len(points), 0)
        if method._follows_data:  # the settings that suit the start may not suit the optimum
            rounds = lax.scan(search_again, (points, used), length=2)[1]
            (minimum, _, held), steps = jax.tree.map(lambda x: x[-1], rounds), rounds[1].sum()
        else:
            (minimum, steps), held = search(points, used, method), method
        params, errors = space.constrain(minimum.point.x), _standard_errors(space, minimum)
        value, converged = minimum.point.value, minimum.converged
        if method._may_doubt:
            doubt = score(params, held, key)[1]
        if family is None and example._diffuse_states:
            damped = _gains_by_damping(
                lambda x: build(space.constrain(x)), points[0], minimum.point.x
            )
            doubt = first_failure((damped, Status.DAMPED_DIFFUSE), (True, doubt))
    else:
        params, errors, steps = values_of(space.parameters), {}, jnp.int32(0)
        value, doubt = score(params, method, key)
        value, converged = -value, jnp.array(True)
    status = first_failure(
        (status != Status.OK, status),
        ((doubt == Status.NO_DENSITY) | (doubt == Status.NO_VARIANCE), doubt),
        (~jnp.isfinite(value), Status.INVALID_START),
        (doubt != Status.OK, doubt),
        (~converged, Status.NOT_CONVERGED),
    )
    spoilt = jnp.where(has_result(status), 0, jnp.nan)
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
        _fixed=tuple(name for name in params if name not in space.free),
    )


def _gains_by_damping(build: Callable[[Array], Model], start: Array, end: Array) -> Array:
    """Whether damping a diffuse state has gained more than AIC charges for a parameter."""
    slope = jax.grad(lambda x: build(x)._diffuse_damping())(start)
    return (jnp.abs(slope) > 0).any() & (build(end)._diffuse_damping() < jnp.exp(-1))


def _begin(
    family: Family | None, space: Space, chosen: list[Params], y: Rows
) -> tuple[Space, Params, Array]:
    """The space scaled to the starts, those starts along a first axis, and a status."""
    found, status = {name: p.value[None] for name, p in space.parameters.items()}, first_failure()
    if isinstance(family, VARMA) and space.size:
        parameters, found, status = varma_starts(family, space.parameters, y)
        space = Space(parameters)
    elif family is not None and any(name not in chosen[0] for name in space.free):
        held = {n: p.value for n, p in space.parameters.items() if isinstance(p, Fixed)}
        found, exact = screen(family, y, held)
        status = first_failure((exact, Status.EXACT_FIT))
    starts = {
        name: jnp.concatenate([jnp.broadcast_to(c.get(name, array), array.shape) for c in chosen])
        for name, array in found.items()
    }
    # A variance must be able to fall far below its smallest start before it counts as zero.
    units = {n: p.scaled_to(starts[n]) for n, p in space.free.items() if n not in chosen[0]}
    return Space(space.parameters | units), starts, status


def _standard_errors(space: Space, minimum: Minimum) -> Params:
    """By the delta method. NaN at a bound, and where the data do not determine a parameter."""
    x, covariance = minimum.point.x, minimum.covariance
    if covariance is None:
        return {name: jnp.full_like(p.value, jnp.nan) for name, p in space.free.items()}
    void = minimum.flat | space.each(lambda p, *pieces: p.at_bound(*pieces), x, minimum.curvature)

    def errors(jacobian: Array) -> Array:
        # At a bound the Jacobian can vanish.
        unknown = ((jacobian != 0) & void).any(-1) | (jacobian == 0).all(-1) | ~minimum.converged
        return jnp.where(unknown, jnp.nan, jnp.sqrt(((jacobian @ covariance) * jacobian).sum(-1)))

    jacobians = jax.jacfwd(space.constrain)(x)
    return {name: errors(jacobians[name]) for name in space.free}
