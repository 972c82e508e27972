"""Summaries of weighted points. Weights sum to 1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_HALVINGS = 56


def moments(
    points: Float[Array, "n d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    # A point of no weight may have run off to infinity.
    points, weights = jnp.where(weights[:, None] > 0, points, 0), weights[:, None]
    mean = (weights * points).sum(0)
    centred = points - mean
    if points.shape[1] == 1:
        return mean, (weights * centred**2).sum(0, keepdims=True)
    return mean, (weights * centred).T @ centred


def quantiles(
    points: Float[Array, "n d"], weights: Float[Array, " n"], levels: tuple[float, ...]
) -> Float[Array, "d levels"]:
    def of_column(column: Float[Array, " n"]) -> Float[Array, " levels"]:
        values, ordered = lax.sort((column, weights), num_keys=1)
        total = jnp.cumsum(ordered)
        return values[jnp.searchsorted(total, total[-1] * jnp.array(levels, total.dtype))]

    return jax.vmap(of_column, 1)(points)


def summary(points: Array, weights: Array, levels: tuple[float, ...]) -> tuple[Array, Array, Any]:
    """The mean, the covariance and any quantiles."""
    return *moments(points, weights), quantiles(points, weights, levels) if levels else None


def solve_quantiles(
    cdf: Callable[[Float[Array, " d"]], Float[Array, " d"]],
    centre: Float[Array, " d"],
    spread: Float[Array, " d"],
    levels: tuple[float, ...] | Array,
) -> Float[Array, "d levels"]:
    """By bisection on a scale that is linear near `centre` and logarithmic far from it."""

    def solve(level: Array) -> Array:
        def halve(step: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short: Bool[Array, " d"] = cdf(centre + spread * jnp.sinh(middle)) < level
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        far = jnp.full_like(centre, 30)
        return centre + spread * jnp.sinh(lax.fori_loop(0, _HALVINGS, halve, (-far, far))[1])

    return lax.stop_gradient(jax.vmap(solve, out_axes=1)(jnp.array(levels, centre.dtype)))


def unbounded(where: Array, found: Float[Array, "d q"], levels: tuple[float, ...]) -> Array:
    """`found`, but with the quantiles of a flat distribution where `where` holds."""
    side = jnp.array(levels, found.dtype) - 0.5
    return jnp.where(where & (side != 0), side * jnp.inf, found)
