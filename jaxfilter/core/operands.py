"""One spelling for matrix algebra on unrolled, sparse and dense operands.

A recursion is written once with `@`, `+`, `-`, `* scalar` and the functions here, with the
model's matrix on the left of each product. The size of the state then picks the representation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core.scalars import Scalars
from jaxfilter.core.sparse import MOST_OUTERS, Sparse, sparse_if_faster

Vector = Any  # Scalars, Sparse or Array
Matrix = Any

# The unrolled program grows as d³, and past this size compiles for longer than it saves.
MOST_UNROLLED = 4


def is_unrolled(states: int) -> bool:
    return states <= MOST_UNROLLED


def coefficients(array: Float[Array, "..."], nonzero: Bool[np.ndarray, "..."], states: int) -> Any:
    """A model's matrix in the form that multiplies fastest. Extra leading axes are kept."""
    return Scalars.of(array, nonzero) if is_unrolled(states) else sparse_if_faster(array, nonzero)


def vector(array: Float[Array, "... d"]) -> Vector:
    size = array.shape[-1]
    return Scalars.of(array, np.ones(size, bool)) if is_unrolled(size) else array


def square(array: Float[Array, "... d d"]) -> Matrix:
    size = array.shape[-1]
    return Scalars.of(array, np.ones((size, size), bool)) if is_unrolled(size) else array


def covariance(array: Float[Array, "... d d"]) -> Matrix:
    return nearly_symmetric(square(array))


def dense(operand: Any) -> Float[Array, "..."]:
    if isinstance(operand, Scalars):
        return operand.dense()
    return operand.array if isinstance(operand, Sparse) else operand


def addend(operand: Vector) -> Vector:
    """A model's vector in a form that can be scaled and added."""
    return operand.array if isinstance(operand, Sparse) else operand


def outer(a: Vector, b: Vector) -> Matrix:
    return a.outer(b) if isinstance(a, Scalars) else jnp.outer(dense(a), dense(b))


def symmetric(matrix: Matrix) -> Matrix:
    """Remove the asymmetry that rounding leaves, which a recursion would otherwise amplify."""
    return matrix.mirrored() if isinstance(matrix, Scalars) else (matrix + matrix.mT) / 2


def nearly_symmetric(matrix: Matrix) -> Matrix:
    """Mark a matrix as symmetric where that is free. One `symmetric` per step is enough."""
    return matrix.mirrored() if isinstance(matrix, Scalars) else matrix


def sandwich(left: Matrix, middle: Matrix, right: Matrix | None = None) -> Matrix:
    """A S Aᵀ for a symmetric S. A stored Aᵀ spares a dense product that is slow on a CPU."""
    if isinstance(left, jax.Array) and isinstance(right, jax.Array):
        return left @ (middle @ right)
    return left @ (left @ middle).T


def product(a: Matrix, b: Matrix) -> Matrix:
    """a @ b, where `a` is not one of the model's matrices."""
    if isinstance(a, Scalars) or len(b) > MOST_OUTERS:
        return a @ b
    return functools.reduce(jnp.add, map(jnp.outer, a.T, b))


def times(a: Any, x: Vector) -> Any:
    """a @ x, where `a` differs between the members of a batch."""
    return a @ x if isinstance(a, Scalars) else (a * x).sum(-1)
