"""The compiled program that `jf.fit` runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxfilter.arguments import arguments, first_steps, unspecialised
from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.programs import compiled
from jaxfilter.core.diagonal import dense
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import cast, choose
from jaxfilter.core.status import Status, first_among, first_failure, has_result
from jaxfilter.core.types import Key
from jaxfilter.families.constraints import Bounded, Fixed, Unscaled
from jaxfilter.families.family import Family, Params, constraints_of
from jaxfilter.inference.estimators import Estimator, Problem
from jaxfilter.inference.guesses import begin
from jaxfilter.inference.implicit import implicitly
from jaxfilter.inference.likelihood import Likelihood, Scored
from jaxfilter.inference.minimise import Minimum
from jaxfilter.inference.result import Fit
from jaxfilter.inference.space import Space, values_of
from jaxfilter.inference.ticks import Ticket, tick
from jaxfilter.methods.kalman import Kalman
from jaxfilter.models.linear import LinearGaussian, with_rows
from jaxfilter.models.non_gaussian import LinearNonGaussian

# These say why no start has a likelihood.
_EXPLAINING = Status.NO_DENSITY, Status.NO_VARIANCE, Status.NO_MODE


class _Found(NamedTuple):
    minimum: Minimum
    steps: Int[Array, ""]
    method: Method  # with the settings that the search held
    warning: Int[Array, ""]
    errors: Params
    correlation: Float[Array, "n n"] | None


@compiled()
def run_fit(
    estimator: Estimator,
    likelihood: Likelihood,
    given: Space,
    chosen: list[Params],
    method: Method,
    key: Key,
    ticket: Ticket,
) -> Fit:
    if estimator.is_random:
        reason = "a fit whose search draws has no derivative, though jf.log_likelihood has"
        likelihood, given = without_derivative((likelihood, given), reason)
    still, y = lax.stop_gradient(likelihood), likelihood.y
    space, starts, of_family = begin(still, *lax.stop_gradient((given, chosen)))
    example = still.model(values_of(space.parameters))
    count = jnp.sum(~jnp.isnan(y))
    diffuse = example.diffuse_states * likelihood.sequences
    # A network may have more weights than there are values.
    needed = space.size * (not any(isinstance(p, Unscaled) for p in space.free.values()))
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (count < diffuse + needed, Status.TOO_FEW_ROWS),
        (~example.covers(first_steps(y.shape[-2])), Status.PAST_LAST_ROW),
        (True, of_family),
    )

    def ending(value: Array, warning: Array, converged: Any) -> Array:
        return first_failure(
            (status != Status.OK, status),
            (jnp.isin(warning, np.array(_EXPLAINING)), warning),
            (~jnp.isfinite(value), Status.INVALID_START),
            (warning != Status.OK, warning),
            (~converged, Status.NOT_CONVERGED),
        )

    history: Array | None
    if space.size:
        points = jax.vmap(space.unconstrain)(starts)
        used = jnp.where(status == Status.OK, len(points), 0)
        problem = Problem(
            None, space, points, used, count.astype(y.dtype), key, still, method, ticket
        )
        minimum, steps, held, warning, errors, correlation = _search(estimator, problem, example)
        status = ending(minimum.point.value, warning, minimum.converged)
        # The values that are held, and the user's bounds, may have derivatives too.
        own = (x for x in given.parameters.items() if x[0] in chosen[0] or x[0] not in space.free)
        limits = {name: p for name, p in own if isinstance(p, Fixed | Bounded)}
        moving = Space(space.parameters | limits)
        x, value = implicitly(_loss, minimum, status == Status.OK, (likelihood, moving, held, key))
        params, value, history = _reported(moving, likelihood.family, x), -value, minimum.history
    else:
        params, errors, steps = values_of(given.parameters), {}, jnp.int32(0)
        value, warning = likelihood.by_filter(params, method, key)
        status = ending(value, warning, np.True_)
        correlation, history = None, None
    spoilt = jnp.where(has_result(status), 0, jnp.nan)
    params |= {name: params[name] + spoilt for name in space.free}
    family, is_all_free = likelihood.family, len(space.free) == len(params)
    spare, arbitrary = family.redundancy() if family and is_all_free else (0, ())
    errors |= {name: x + jnp.nan for name, x in errors.items() if name in arbitrary}
    return Fit(
        _params=params,
        _errors={n: errors.get(n, jnp.zeros_like(params[n])) + spoilt for n in params},
        _correlation=correlation,
        log_likelihood=value + spoilt,
        status=status,
        steps=steps,
        observations=count,
        model=unspecialised(cast(likelihood.unbound(params), y.dtype)),
        covariates=likelihood.covariates,
        family=family,
        y=y,
        method=method,
        key=key,
        free_parameters=space.size - spare,
        diffuse_states=diffuse,
        fixed=tuple(name for name in params if name not in space.free),
        history=history,
    )


def _loss(x: Array, arguments: tuple[Likelihood, Space, Method, Key]) -> Float[Array, ""]:
    likelihood, space, method, key = arguments
    return -likelihood.by_filter(space.constrain(x), method, key)[0]


def _search(estimator: Estimator, problem: Problem, example: Model) -> _Found:
    """The minimum, its standard errors, and any reason to doubt it."""
    _, space, points, used, _, key, likelihood, method, ticket = problem
    shortcut = likelihood.shortcut(method)

    def score(x: Array, held: Method, key: Key = key) -> Scored:
        return likelihood.score(shortcut, space.constrain(x), held, key)

    def build(x: Array) -> Model:
        return likelihood.model(space.constrain(x))

    def search(points: Array, used: Array, held: Method) -> tuple[Minimum, Array]:
        def loss(x: Array, key: Key = key) -> Array:
            tick(ticket)
            return -score(x, held, key)[0]

        return estimator.minimise(
            problem._replace(loss=loss, starts=points, used=used, method=held)
        )

    def search_again(begin: tuple[Array, Array], _: Any) -> Any:
        """Settings that follow the parameters would make the likelihood rough, so they are held."""
        points, used = begin
        model, y, ready, _ = arguments(build(points[0]), likelihood.y, method, key)
        minimum, steps = search(points, used, held := ready.for_data(model, y))
        return (points.at[0].set(minimum.point.x), jnp.minimum(used, 1)), (minimum, steps, held)

    if method.follows_data and not likelihood.is_pooled:
        # The settings that suit the start may not suit the optimum.
        rounds = lax.scan(search_again, (points, used), length=2)[1]
        (minimum, _, held), steps = jax.tree.map(lambda x: x[-1], rounds), rounds[1].sum()
    else:
        (minimum, steps), held = search(points, used, method), method
    minimum = minimum if estimator.is_random else minimum.polished()
    params, (errors, correlation) = (
        space.constrain(minimum.point.x),
        _errors(space, likelihood.family, minimum),
    )
    if correlation is None and shortcut and shortcut.standard_errors:
        # The closed form knows nothing of a value that the user holds or bounds.
        own = constraints_of(likelihood.family, likelihood.y.shape[-1])
        is_plain = all(type(p) is type(own[name]) for name, p in space.parameters.items())
        usable = shortcut.applies & minimum.converged & is_plain
        errors = choose(usable, {n: shortcut.standard_errors(params)[n] for n in errors}, errors)

    warning = jnp.int32(Status.OK)
    if type(method).status is not Method.status or method.is_smooth:
        warning = score(minimum.point.x, held)[1]
    may_jump = not (method.is_smooth or isinstance(example, LinearGaussian | LinearNonGaussian))
    if may_jump and estimator.uses_gradient:
        is_blind = _is_blind(lambda x: score(x, held)[0], minimum)
        warning = first_failure((is_blind, Status.NO_GRADIENT), (True, warning))
    if isinstance(method, Kalman) and not (shortcut and shortcut.applies is True):
        warning = first_among(
            likelihood.each(lambda m, y, _: method.rounding_status(m, y), params, None)
        )
    if shortcut:
        is_lost = shortcut.applies & ~jnp.asarray(shortcut.is_precise(params))
        warning = first_failure((is_lost, Status.PRECISION_LOST), (True, warning))
    if likelihood.family is None and example.diffuse_states:
        damped = _gains_by_damping(build, points[0], minimum)
        warning = first_failure((damped, Status.DAMPED_DIFFUSE), (True, warning))
    warning = first_failure(
        (problem.is_degenerate(minimum.point.x), Status.DEGENERATE), (True, warning)
    )
    return _Found(minimum, steps, held, warning, errors, correlation)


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


def _reported(space: Space, family: Family | None, x: Float[Array, " k"]) -> Params:
    """A value that the user holds has its place, so then nothing is reordered."""
    params = space.constrain(x)
    return family.in_order(params) if family and len(space.free) == len(params) else params


def _errors(
    space: Space, family: Family | None, minimum: Minimum
) -> tuple[Params, Float[Array, "n n"] | None]:
    """Standard errors by the delta method, and the correlations of all the free entries.

    An error is NaN at a bound, and where the data do not determine a parameter.
    """
    x, covariance = minimum.point.x, minimum.covariance
    if covariance is None:
        return {name: jnp.full_like(p.value, jnp.nan) for name, p in space.free.items()}, None
    void = minimum.flat | space.each(lambda p, *pieces: p.at_bound(*pieces), x, minimum.curvature)
    unravel = ravel_pytree(values_of(space.free))[1]
    jacobians = jax.jacfwd(lambda x: _reported(space, family, x))(x)
    jacobian = jnp.vstack([jacobians[name].reshape(-1, len(x)) for name in space.free])
    # At a bound the Jacobian can vanish.
    unknown = ((jacobian != 0) & void).any(1) | (jacobian == 0).all(1) | ~minimum.converged
    size = jnp.abs(jacobian).max(1)  # whose square may be out of range
    unit = jacobian / size[:, None]
    cov = unit @ covariance @ unit.T
    spread = jnp.where(unknown, jnp.nan, jnp.sqrt(diagonal(cov)))
    return unravel(size * spread), cov / spread / spread[:, None]
