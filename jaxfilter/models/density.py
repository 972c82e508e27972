"""The transition density p(new | x), derived by solving transition(x, v, t) = new for v."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.dependence import depends_on
from jaxfilter.core.linalg import epsilon
from jaxfilter.core.types import TIME, State, Time
from jaxfilter.dist.joint import Seed

General = Any  # a `StateSpace`, which imports this file

_MOST_NEWTON_STEPS = 100
_PROBES = 64


def has_density(model: General) -> bool:
    """Whether one is given, or may be derived."""
    may_invert = (
        not isinstance(model.transition_noise, Seed) and model.noise_size == model.state_size
    )
    return model.transition_log_prob is not None or may_invert


def require_density(model: General, needed_by: str, instead: str) -> None:
    if not has_density(model) and isinstance(model.transition_noise, Seed):
        raise ValueError(
            f"{needed_by} needs a transition density, and this one has none. {instead}"
        )
    if not has_density(model):
        raise ValueError(
            f"{needed_by} needs a transition density, and there is none to derive: the model has "
            f"{model.noise_size} noises for {model.state_size} states. {instead}"
        )


def by_inversion(model: General, new: State, x: State, t: Time) -> Float[Array, ""]:
    v, slope, reached = solve_noise(model, new, x, t)
    stretch = jnp.log(jnp.abs(slope[0, 0])) if len(x) == 1 else jnp.linalg.slogdet(slope)[1]
    return jnp.where(reached, model.transition_noise.log_marginal(v) - stretch, -jnp.inf)


def solve_noise(
    model: General, new: State, x: State, t: Time
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Bool[Array, ""]]:
    """The v that leads from x to `new`, the Jacobian in v there, and whether there is such a v."""
    v, reached = jnp.zeros_like(x), jnp.array(True)
    if not is_affine(model):
        v, reached = _search(*lax.stop_gradient((model, new, x)), t)
        v = jnp.where(reached, v, _centre(model))
    # One more Newton step is exact for an affine map, and otherwise supplies the derivative.
    slope = jax.jacfwd(model.move, 1)(x, v, t)
    v += jnp.where(reached, _solve(slope, new - model.move(x, v, t)), 0)
    return v, slope if is_affine(model) else jax.jacfwd(model.move, 1)(x, v, t), reached


def is_affine(model: General) -> bool:
    """Whether the transition is plainly of the form a(x, t) + B(x, t) v."""
    return not depends_on(jax.jacfwd(model.move, 1), 1, *_examples(model))


def is_steady(model: General) -> bool:
    """Whether the transition plainly ignores t."""
    if model.transition_log_prob is not None:
        x = jax.ShapeDtypeStruct(model.initial.shape, model.dtype)
        return not depends_on(model.transition_log_prob, 2, x, x, TIME)
    return not depends_on(model.move, 2, *_examples(model))


def is_invertible(model: General, xs: Float[Array, "n d"], t: Time) -> Bool[Array, ""]:
    """A trial of the derivation: do some moves lead back to the noise that made them?"""
    if model.transition_log_prob is not None:
        return jnp.array(True)
    model, xs = lax.stop_gradient((model, xs[:: max(len(xs) // _PROBES, 1)]))

    def returns(x: State, v: Array) -> Array:
        new = model.move(x, v, t)
        found, slope, _ = solve_noise(model, new, x, t)
        rounding = 100 * epsilon(x) * jnp.abs(_solve(slope, jnp.abs(new)))
        close = jnp.abs(found - v) <= 1e-2 * (jnp.abs(v) + jnp.abs(found)) + rounding
        return close.all() & jnp.isfinite(by_inversion(model, new, x, t))

    return jax.vmap(returns)(xs, model.sample_noise(jax.random.key(0), len(xs))).mean() > 0.98


def _examples(model: General) -> tuple[Any, ...]:
    sizes = model.state_size, model.noise_size
    return *(jax.ShapeDtypeStruct((size,), model.dtype) for size in sizes), TIME


def _centre(model: General) -> Float[Array, " d"]:
    return lax.stop_gradient(model.sample_noise(jax.random.key(0), 15).mean(0))


def _solve(matrix: Float[Array, "d d"], right: Float[Array, " d"]) -> Float[Array, " d"]:
    # The inverse depends on x alone, so all the targets of one x share it.
    return right / matrix[0] if len(right) == 1 else (jnp.linalg.inv(matrix) * right).sum(1)


def _search(model: General, new: State, x: State, t: Time) -> tuple[Array, Bool[Array, ""]]:
    """Newton's method. A step that does not bring the state nearer is halved."""
    start = _centre(model)
    tolerance = epsilon(x) ** 0.5 * (jnp.abs(new) + jnp.abs(new - model.move(x, start, t)) * 1e-4)

    def step(state: Any) -> Any:
        count, v, miss, length = state
        trial = v + length * _solve(jax.jacfwd(model.move, 1)(x, v, t), miss)
        left = new - model.move(x, trial, t)
        nearer = left @ left < miss @ miss
        v, miss = jnp.where(nearer, trial, v), jnp.where(nearer, left, miss)
        return count + 1, v, miss, jnp.where(nearer, jnp.minimum(4 * length, 1), length / 2)

    def going(state: Any) -> Array:
        return (state[0] < _MOST_NEWTON_STEPS) & jnp.any(jnp.abs(state[2]) > tolerance)

    first = 0, start, new - model.move(x, start, t), jnp.ones((), x.dtype)
    _, v, miss, _ = lax.while_loop(going, step, first)
    return v, jnp.all(jnp.abs(miss) <= tolerance)
