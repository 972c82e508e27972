"""The derivative of a minimum, by the implicit function theorem.

The gradient g(x, a) of the loss stays 0 as the arguments a move, so dx = -H⁻¹ ∂g/∂a da.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.backend.derivatives import jvp_of_moving, without_derivative
from jaxfilter.backend.tracing import full_precision
from jaxfilter.core.linalg import epsilon, reciprocal
from jaxfilter.core.pytree import choose
from jaxfilter.inference.minimise import Minimum

Vector = Float[Array, " k"]
Loss = Callable[[Vector, PyTree], Float[Array, ""]]

_MOST_ITERATIONS = 2000
# The relative residual past which a solve has failed.
_UNSOLVED = 3e-3


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicitly(
    loss: Loss, minimum: Minimum, is_sound: Bool[Array, ""], arguments: PyTree
) -> tuple[Vector, Float[Array, ""]]:
    """The place and value of `minimum`. Their derivatives are NaN unless it `is_sound`.

    `loss` must close over nothing that is traced.
    """
    return minimum.point.x, minimum.point.value


@full_precision
def _jvp(loss: Loss, primals: Any, tangents: Any) -> Any:
    minimum, is_sound, arguments = without_derivative(primals, "jf.fit has no second derivative")
    x, value = minimum.point[:2]

    def times_hessian(v: Vector) -> Vector:
        return jax.jvp(lambda x: jax.grad(loss)(x, arguments), (x,), (v,))[1]

    at_minimum = functools.partial(jax.value_and_grad(loss), x)
    rise, pull = jvp_of_moving(at_minimum, (arguments,), (tangents[2],))[1]
    solve = functools.partial(_conjugate_gradients, minimum.covariance)
    move = -lax.custom_linear_solve(times_hessian, pull, solve, symmetric=True)
    spoilt = jnp.where(is_sound, 1, jnp.nan).astype(x.dtype)
    return (x, value), (move * spoilt, rise * spoilt)


implicitly.defjvp(_jvp, symbolic_zeros=True)


def _conjugate_gradients(
    inverse: Float[Array, "k k"] | None, times: Callable[[Vector], Vector], right: Vector
) -> Vector:
    """Preconditioned by the `inverse` that the fit measured. NaN if there is no solution."""

    def scaled(v: Vector) -> Vector:
        return v if inverse is None else inverse @ v

    def step(state: Any) -> Any:
        count, x, residual, direction, size, best = state
        image = times(direction)
        length = size * reciprocal(direction @ image, direction @ image != 0)
        x, residual = x + length * direction, residual - length * image
        new = residual @ scaled(residual)
        best = choose(new < best[1], (x, new), best)
        return count + 1, x, residual, scaled(residual) + new / size * direction, new, best

    def going(state: Any) -> Array:
        is_early = state[0] < min(10 + 2 * len(right), _MOST_ITERATIONS)
        return is_early & (state[4] > epsilon(right) * first)

    # At a length of 1, its square cannot leave the range of float32.
    unit, zero = jnp.abs(right).max(), jnp.zeros_like(right)
    right *= reciprocal(unit, unit != 0)
    first = right @ scaled(right)
    x, size = lax.while_loop(going, step, (0, zero, right, scaled(right), first, (zero, first)))[-1]
    return jnp.where(size <= _UNSOLVED**2 * first, unit * x, jnp.nan)
