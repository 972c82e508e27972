"""Control over which operations XLA merges into one loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def apart(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, with its inputs and outputs each computed once, into memory.

    XLA would otherwise compute them again inside each loop that reads them, where a gather or a
    scatter also stops vectorisation. jaxlib 0.10 fuses through a barrier, but not through a branch.
    """
    traced = jax.jit(functools.partial(function))  # so that its shapes cost no second trace
    shapes = jax.eval_shape(traced, *arrays)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), traced, never, *arrays)
