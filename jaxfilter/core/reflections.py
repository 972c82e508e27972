"""Householder reflections, pivoted so that large and small columns are never mixed."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core.linalg import reciprocal, root


def onto_largest(
    x: Float[Array, " c"], allowed: Bool[Array, " c"] | bool = True
) -> tuple[Float[Array, " c"], Bool[Array, " c"], Float[Array, ""]]:
    """The Householder vector u, with a pivot and a weight: (I - u uᵀ) x = weight·pivot."""
    pivot = jnp.arange(len(x)) == jnp.argmax(jnp.where(allowed, jnp.abs(x), -1))
    weight = jnp.where((x * pivot).sum() < 0, 1, -1) * root(x @ x)
    householder = x - weight * pivot
    length = householder @ householder
    return householder * root(2 * reciprocal(length, length > 2 * jnp.finfo(x).tiny)), pivot, weight


def compressing_rotation(wide: Float[Array, "d c"]) -> Float[Array, "c c"]:
    """An orthogonal Q such that only the first d columns of `wide` Q are not zero."""
    size, width = wide.shape

    def reflect(state: tuple[Array, Array, Array], count: Array) -> Any:
        work, waiting, place = state
        rest = work[:size] * (place < 0)
        at = jnp.argmax(jnp.where(waiting, (rest**2).sum(1), -1))
        householder, pivot, _ = onto_largest(rest[at], place < 0)
        work -= jnp.outer(work @ householder, householder)
        return (work, waiting & (jnp.arange(size) != at), jnp.where(pivot, count, place)), None

    work = jnp.vstack([wide, jnp.eye(width, dtype=wide.dtype)])
    first = work, jnp.ones(size, bool), jnp.full(width, -1)
    work, _, place = lax.scan(reflect, first, jnp.arange(size))[0]
    place = jnp.where(place < 0, size - 1 + jnp.cumsum(place < 0), place)
    return work[size:] @ (place[:, None] == jnp.arange(width)).astype(wide.dtype)
