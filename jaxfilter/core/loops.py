"""The loops over time that every method runs on. Each has a trip count that the compiler knows.

A step is `(carry, inputs, t) -> (carry, output)`. `inputs` is any pytree; the step sees each
`PerStep` in it replaced by row t.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxfilter.backend.derivatives import rebuilt
from jaxfilter.backend.kernels import as_one_kernel
from jaxfilter.core.pytree import Module

Step = Callable[[Any, Any, Int[Array, ""]], tuple[Any, Any]]


class PerStep(Module):
    """Marks arrays whose first axis is time."""

    rows: PyTree


def over_time(function: Any, value: Any) -> Any:
    """Apply a function that keeps any leading axis."""
    return PerStep(function(value.rows)) if isinstance(value, PerStep) else function(value)


def all_rows(value: Any) -> Any:
    """With a first axis for time, which has length 1 if `value` is constant."""
    return value.rows if isinstance(value, PerStep) else jax.tree.map(lambda x: x[None], value)


def followed_by(outputs: PyTree, last: PyTree) -> PyTree:
    """The stacked outputs of a scan, with one more time step."""
    return jax.tree.map(lambda x, one: jnp.concatenate([x, one[None]]), outputs, last)


def map_rows(function: Callable[[Array], Any], inputs: PyTree) -> PyTree:
    """Apply `function` to each array that varies in time."""
    return _map_marked(lambda node: PerStep(jax.tree.map(function, node.rows)), inputs)


def at_step(inputs: PyTree, t: ArrayLike) -> PyTree:
    def pick(rows: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)

    return _map_marked(lambda node: jax.tree.map(pick, node.rows), inputs)


def window(inputs: PyTree, start: ArrayLike, length: int) -> PyTree:
    """Rows `start` to `start + length - 1`."""

    def cut(rows: Array) -> Array:
        if isinstance(start, int):
            return lax.slice_in_dim(rows, start, start + length)
        return lax.dynamic_slice_in_dim(rows, start, length, allow_negative_indices=False)

    return map_rows(cut, inputs)


def in_blocks(inputs: PyTree, size: int) -> PyTree:
    """Inputs whose rows are blocks, each of `size` rows. The last is filled with zeros."""

    def split(rows: Array) -> Array:
        filled = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
        return filled.reshape(len(filled) // size, size, *rows.shape[1:])

    return _map_marked(lambda node: PerStep(jax.tree.map(split, node)), inputs)


def from_blocks(outputs: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:length], outputs)


def scan(
    step: Step,
    carry: PyTree,
    inputs: PyTree,
    length: int,
    *,
    start: ArrayLike = 0,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run `step` on rows `start` to `start + length - 1`, and stack its outputs."""
    nodes, structure = jax.tree.flatten(window(inputs, start, length), is_leaf=_is_marked)
    varying = {at: node.rows for at, node in enumerate(nodes) if _is_marked(node)}

    def body(carry: PyTree, row: tuple[dict[int, Any], Array]) -> tuple[PyTree, PyTree]:
        values, t = row
        return step(carry, rebuilt(structure, nodes, values), t)

    rows = varying, jnp.int32(start) + jnp.arange(length, dtype=jnp.int32)
    return _loop(body, carry, rows, reverse)


def each(
    step: Callable[[Any, Any], Any], carry: PyTree, items: PyTree, reverse: bool = False
) -> Any:
    """`lax.scan` within a time step, whose own steps are too short ever to hide their dispatch."""
    return _loop(step, carry, items, reverse, widest=math.inf)


def _loop(step: Any, carry: PyTree, items: PyTree, reverse: bool, **limits: float) -> Any:
    if len(jax.tree.leaves(items)[0]) != 1:
        return as_one_kernel(partial(lax.scan, step, reverse=reverse), carry, items, **limits)
    carry, output = step(carry, jax.tree.map(lambda x: lax.squeeze(x, [0]), items))
    return carry, jax.tree.map(lambda x: lax.expand_dims(x, [0]), output)


def checkpointed_scan(step: Step, carry: PyTree, inputs: PyTree, length: int) -> PyTree:
    """The last carry of `scan`. Its gradient stores about 2√`length` carries, and runs it twice."""

    def over(rows: int) -> Callable[[Any, Array], tuple[Any, None]]:
        return jax.checkpoint(lambda c, start: (scan(step, c, inputs, rows, start=start)[0], None))

    size = math.isqrt(length)
    carry = lax.scan(over(size), carry, size * jnp.arange(length // size))[0]
    rest = length % size
    return over(rest)(carry, jnp.array(length - rest))[0] if rest else carry


def _map_marked(function: Callable[[PerStep], Any], inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda n: function(n) if _is_marked(n) else n, inputs, is_leaf=_is_marked)


def _is_marked(node: Any) -> bool:
    return isinstance(node, PerStep)
