"""The compiled program that `jf.fit` runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfilter import verbs
from jaxfilter.arguments import arguments, first_steps, unspecialised
from jaxfilter.backend.batching import if_any
from jaxfilter.backend.branches import either
from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.programs import compiled
from jaxfilter.backend.staging import Staged
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.diagonal import dense
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import cast, choose
from jaxfilter.core.status import Status, first_failure, has_result
from jaxfilter.core.types import Data, Key
from jaxfilter.families.constraints import Parameter
from jaxfilter.families.family import Family, Params, check_names
from jaxfilter.families.matrix_constraints import Measured
from jaxfilter.inference.estimators import Estimator, Problem
from jaxfilter.inference.minimise import Minimum
from jaxfilter.inference.result import Fit
from jaxfilter.inference.space import Space
from jaxfilter.methods.kalman import Kalman, is_plain
from jaxfilter.models.binding import bound
from jaxfilter.models.linear import LinearGaussian, with_rows
from jaxfilter.models.non_gaussian import LinearNonGaussian

# These say why no start has a likelihood.
_EXPLAINING = Status.NO_DENSITY, Status.NO_VARIANCE, Status.NO_MODE


def values_of(parameters: dict[str, Parameter]) -> Params:
    return {name: parameter.value for name, parameter in parameters.items()}


@compiled(settings=1)
def run_fit(
    gaps: int | None,
    estimator: Estimator,
    source: Family | Staged,
    space: Space,
    chosen: list[Params],
    y: Data,
    covariates: Covariates,
    method: Method,
    key: Key,
) -> Fit:
    reason = "jf.fit has no derivative, though jf.log_likelihood has"
    source, space, chosen, y, covariates = without_derivative(
        (source, space, chosen, y, covariates), reason
    )
    family = source if isinstance(source, Family) else None
    unbound = source.build if isinstance(source, Family) else source

    def build(params: Params) -> Model:
        return bound(unbound(params), covariates, y.dtype)

    space, starts, of_family = _begin(family, space, chosen, y)
    count = jnp.sum(~jnp.isnan(y))
    example = build(values_of(space.parameters))
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (count < example.diffuse_states + space.size, Status.TOO_FEW_ROWS),
        (~example.covers(first_steps(len(y))), Status.PAST_LAST_ROW),
        (True, of_family),
    )

    shortcut = family.shortcut(y, gaps) if family and is_plain(method) else None

    def score(params: Params, method: Method, key: Key) -> tuple[Array, Array]:
        def in_general(params: Params) -> Array:
            return verbs.scored(build(params), y, method, key)[0]

        if shortcut is None:
            return verbs.scored(build(params), y, method, key)
        value = either(shortcut.applies, shortcut.log_likelihood, in_general, params)
        return value, first_failure()

    def settled(x: Array) -> Method:
        """Settings that follow the parameters would make the likelihood rough, so they are held."""
        model, _, ready, _ = arguments(build(space.constrain(x)), y, method, key)
        return ready.for_data(model, y)

    def search(points: Array, used: Array, held: Method) -> tuple[Minimum, Array]:
        def loss(x: Array, key: Key = key) -> Array:
            return -score(space.constrain(x), held, key)[0]

        return estimator.minimise(Problem(loss, space, points, used, count.astype(y.dtype), key))

    def search_again(begin: tuple[Array, Array], _: None) -> Any:
        points, used = begin
        minimum, steps = search(points, used, held := settled(points[0]))
        return (points.at[0].set(minimum.point.x), jnp.minimum(used, 1)), (minimum, steps, held)

    warning, correlation = jnp.int32(Status.OK), None
    if space.size:
        points = jax.vmap(space.unconstrain)(starts)
        used = jnp.where(status == Status.OK, len(points), 0)
        if method.follows_data:  # the settings that suit the start may not suit the optimum
            rounds = lax.scan(search_again, (points, used), length=2)[1]
            (minimum, _, held), steps = jax.tree.map(lambda x: x[-1], rounds), rounds[1].sum()
        else:
            (minimum, steps), held = search(points, used, method), method
        params, (errors, correlation) = space.constrain(minimum.point.x), _errors(space, minimum)
        if correlation is None and shortcut and shortcut.standard_errors:
            usable = shortcut.applies & minimum.converged & (len(space.free) == len(params))
            errors = choose(
                usable, {n: shortcut.standard_errors(params)[n] for n in errors}, errors
            )
        value, converged = minimum.point.value, minimum.converged
        if type(method).status is not Method.status or method.is_smooth:
            warning = score(params, held, key)[1]
        if not (method.is_smooth or isinstance(example, LinearGaussian | LinearNonGaussian)):
            is_blind = _is_blind(lambda x: score(space.constrain(x), held, key)[0], minimum)
            warning = first_failure((is_blind, Status.NO_GRADIENT), (True, warning))
        if isinstance(method, Kalman) and not (shortcut and shortcut.applies is True):
            warning = method.gap_status(build(params), y)
        if shortcut:
            is_lost = shortcut.applies & ~jnp.asarray(shortcut.is_precise(params))
            warning = first_failure((is_lost, Status.PRECISION_LOST), (True, warning))
        if family is None and example.diffuse_states:
            damped = _gains_by_damping(lambda x: build(space.constrain(x)), points[0], minimum)
            warning = first_failure((damped, Status.DAMPED_DIFFUSE), (True, warning))
    else:
        params, errors, steps = values_of(space.parameters), {}, jnp.int32(0)
        value, warning = score(params, method, key)
        value, converged = -value, jnp.array(True)
    status = first_failure(
        (status != Status.OK, status),
        (jnp.isin(warning, np.array(_EXPLAINING)), warning),
        (~jnp.isfinite(value), Status.INVALID_START),
        (warning != Status.OK, warning),
        (~converged, Status.NOT_CONVERGED),
    )
    spoilt = jnp.where(has_result(status), 0, jnp.nan)
    params |= {name: params[name] + spoilt for name in space.free}
    return Fit(
        _params=params,
        _errors={name: errors.get(name, 0 * params[name]) + spoilt for name in params},
        _correlation=correlation,
        log_likelihood=spoilt - value,
        status=status,
        steps=steps,
        observations=count,
        model=unspecialised(cast(unbound(params), y.dtype)),
        covariates=covariates,
        family=family,
        y=y,
        method=method,
        key=key,
        free_parameters=space.size,
        diffuse_states=example.diffuse_states,
        fixed=tuple(name for name in params if name not in space.free),
    )


def _is_blind(score: Callable[[Array], Array], minimum: Minimum) -> Array:
    """Whether the likelihood depends on numbers in which it has no slope and no curvature."""
    point = minimum.point
    unseen = (point.gradient == 0) & ((minimum.curvature == 0) | jnp.isnan(minimum.curvature))

    def differs() -> Array:
        steps = (
            jnp.array([0, -1, 1], point.x.dtype)[:, None]
            * unseen
            * jnp.maximum(jnp.abs(point.x) / 2, 1)
        )
        values = lax.map(score, point.x + steps)
        return (jnp.abs(values[1:] - values[0]) > 1e-3).any()

    return if_any(unseen.any(), differs, lambda: jnp.array(False))


def _gains_by_damping(build: Callable[[Array], Model], start: Array, end: Minimum) -> Array:
    """Whether damping a diffuse state has gained more than AIC charges for a parameter."""

    def damping(x: Array) -> Array:
        """|det F| among the diffuse states. The likelihood is divided by it."""
        model = build(x)
        linear = model.linear if isinstance(model, LinearNonGaussian) else model
        if not isinstance(linear, LinearGaussian):
            return jnp.ones((), x.dtype)
        F, diffuse = (
            dense(with_rows(linear, lambda x: x[0]).transition),
            np.flatnonzero(linear.diffuse),
        )
        return jnp.abs(jnp.linalg.det(F[diffuse][:, diffuse]))

    return (jnp.abs(jax.grad(damping)(start)) > 0).any() & (damping(end.point.x) < jnp.exp(-1))


def _begin(
    family: Family | None, space: Space, chosen: list[Params], y: Data
) -> tuple[Space, Params, Array]:
    """The space scaled to the starts, those starts along a first axis, and a status."""
    parameters, status = dict(space.parameters), first_failure()
    guesses = [first := values_of(parameters)]
    if family and any(n not in chosen[0] or isinstance(p, Measured) for n, p in space.free.items()):
        guesses = family.initial_guesses(y, {n: first[n] for n in first if n not in space.free})
        if not (isinstance(guesses, list | tuple) and guesses):
            raise TypeError(f"initial_guesses must return a list of dicts; got {guesses!r}")
        status = family.status(y, guesses)
        for name, guess in guesses[0].items():
            if isinstance(guess, Parameter) and type(guess) is type(parameters[name]):
                parameters[name] = guess if name in space.free else parameters[name]
    for guess in guesses:
        check_names("initial_guesses", guess, parameters)
    space, values = Space(parameters), [first | guess for guess in guesses]
    found = {n: jnp.array([getattr(v[n], "value", v[n]) for v in values], y.dtype) for n in first}
    starts = {
        name: jnp.concatenate([jnp.broadcast_to(c.get(name, array), array.shape) for c in chosen])
        for name, array in found.items()
    }
    # A variance must be able to fall far below its smallest start before it counts as zero.
    units = {n: p.scaled_to(starts[n]) for n, p in space.free.items() if n not in chosen[0]}
    return Space(space.parameters | units), starts, status


def _errors(space: Space, minimum: Minimum) -> tuple[Params, Float[Array, "n n"] | None]:
    """Standard errors by the delta method, and the correlations of all the free entries.

    An error is NaN at a bound, and where the data do not determine a parameter.
    """
    x, covariance = minimum.point.x, minimum.covariance
    if covariance is None:
        return {name: jnp.full_like(p.value, jnp.nan) for name, p in space.free.items()}, None
    void = minimum.flat | space.each(lambda p, *pieces: p.at_bound(*pieces), x, minimum.curvature)
    unravel = ravel_pytree(values_of(space.free))[1]
    jacobians = jax.jacfwd(space.constrain)(x)
    jacobian = jnp.vstack([jacobians[name].reshape(-1, len(x)) for name in space.free])
    # At a bound the Jacobian can vanish.
    unknown = ((jacobian != 0) & void).any(1) | (jacobian == 0).all(1) | ~minimum.converged
    size = jnp.abs(jacobian).max(1)  # whose square may be out of range
    unit = jacobian / size[:, None]
    cov = unit @ covariance @ unit.T
    spread = jnp.where(unknown, jnp.nan, jnp.sqrt(diagonal(cov)))
    return unravel(size * spread), cov / spread / spread[:, None]
