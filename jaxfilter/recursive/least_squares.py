"""Recursive least squares, (2.7)–(2.10), with no prior: each row is rotated into a triangle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module


class Factored(NamedTuple):
    triangle: Float[Array, "k k+1"]  # [R z] from the QR factors of the weighted rows [X y]
    squares: Float[Array, ""]  # the weighted sum of squared residuals
    freedom: Float[Array, ""]  # its expectation over σ²


class RegressionEstimates(Module):
    """A coefficient that the rows so far leave undetermined is 0, with an infinite error."""

    coefficients: Float[Array, "*T k"]
    errors: Float[Array, "*T k"]
    noise_var: Float[Array, "*T"]


def start(regressors: int, dtype: jnp.dtype) -> Factored:
    zero = jnp.zeros((), dtype)
    return Factored(jnp.zeros((regressors, regressors + 1), dtype), zero, zero)


def step(
    forgetting: Float[Array, ""], carry: Factored, row: Float[Array, " k+1"]
) -> tuple[Factored, RegressionEstimates]:
    """`row` is (x, y). One with a NaN is skipped, and nothing is forgotten for it."""
    used = ~jnp.isnan(row).any()
    row, forgetting = jnp.where(used, row, 0), jnp.where(used, forgetting, 1)
    before = jnp.sqrt(forgetting) * carry.triangle
    sizes = lax.stop_gradient(jnp.maximum(jnp.abs(before).max(0), jnp.abs(row)))
    places = jnp.arange(len(row))

    def rotate(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        at, kept = pair
        # What is left of a regressor that repeats earlier ones is rounding, not information.
        entry = linalg.flush(rest[at], sizes[at] * (kept[at] == 0))
        length = jnp.hypot(kept[at], entry)
        inverse = linalg.reciprocal(length, length > 0)
        cosine, sine = jnp.where(length > 0, kept[at] * inverse, 1), entry * inverse
        return (cosine * rest - sine * kept) * (places > at), cosine * kept + sine * rest

    rest, triangle = lax.scan(rotate, row, (places[:-1], before))
    known = linalg.diagonal(triangle) > 0
    spare = used & (known.sum() == (linalg.diagonal(before) > 0).sum())
    squares, freedom = (
        forgetting * carry.squares + rest[-1] ** 2,
        forgetting * carry.freedom + spare,
    )
    carry = Factored(triangle, squares, freedom)
    return carry, _estimates(carry, known, sizes[:-1])


def _estimates(carry: Factored, known: Array, sizes: Float[Array, " k"]) -> RegressionEstimates:
    identity = jnp.eye(len(known), dtype=sizes.dtype)
    inverse = solve_triangular(carry.triangle[:, :-1] + identity * ~known, identity)
    variance = carry.squares * linalg.reciprocal(carry.freedom, carry.freedom > 0)
    errors = linalg.root(variance * (inverse**2 * known).sum(1))
    # The columns of the inverse at absent pivots span what the data cannot see.
    unseen = jnp.abs(inverse) * sizes[:, None] > linalg.cancellation(sizes) * sizes
    unsure = ~known | (unseen & ~known).any(1) | (carry.freedom == 0)
    return RegressionEstimates(
        inverse @ carry.triangle[:, -1],
        jnp.where(unsure, jnp.inf, errors),
        jnp.where(carry.freedom > 0, variance, jnp.inf),
    )
