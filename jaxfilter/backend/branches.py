"""A branch between two scalar functions, whose derivative stores nothing for the side not taken."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.backend.batching import any_in_batch
from jaxfilter.backend.derivatives import only_derivative

Scalar = Callable[[PyTree], Float[Array, ""]]


def either(applies: Any, special: Scalar, general: Scalar, x: PyTree) -> Float[Array, ""]:
    """`special(x)` if it `applies` to every member of a batch, and otherwise `general(x)`.

    It has a first derivative in `x`, and no other.
    """
    if isinstance(applies, bool):
        return special(x) if applies else general(x)
    sides = map(jax.value_and_grad, (general, special))
    value, gradient = lax.cond(any_in_batch(~applies), *sides, lax.stop_gradient(x))
    terms = jax.tree.leaves(jax.tree.map(lambda g, x: (g * only_derivative(x)).sum(), gradient, x))
    return functools.reduce(jnp.add, terms, value)
