"""A long scan, taken a block of rows at a time.

After jaxlib 0.10, XLA will not make a loop one kernel if two independent operations of its step
each read or write large arrays, even if they touch only one row. A block's arrays are not large.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxfilter.backend import calls
from jaxfilter.backend.compat import opened

# What XLA calls large, in bytes, and the most that one array of a block takes.
_LARGE, _BLOCK = 2**18, 2**16


def rows_at_once(eqn: Any) -> int | None:
    """How many rows of this scan make a block, if it needs blocks."""
    shared, carried = calls.scan_counts(eqn)
    stacked = (*eqn.invars[shared + carried :], *eqn.outvars[carried:])
    widths = [math.prod(x.aval.shape[1:]) * x.aval.dtype.itemsize for x in stacked]
    if len(widths) < 2 or max(widths) * eqn.params["length"] < _LARGE:
        return None
    rows = _BLOCK // max(widths)
    return rows if rows > 1 else None


def scan(
    *values: Any,
    jaxpr: Any,
    length: int,
    reverse: bool,
    counts: tuple[int, int],
    rows: int,
    call: Callable[..., Any],
) -> list[Any]:
    """The results of a scan's equation. Each block runs as `call(function, *arguments)`."""
    step, (shared, carried) = opened(jaxpr), counts
    consts, inputs = values[:shared], values[shared + carried :]
    unsigned: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def blank(length: int) -> list[Any]:
        return [jnp.zeros((length, *y.aval.shape), y.aval.dtype) for y in step.outvars[carried:]]

    def written(outputs: Any, parts: Any, at: Any) -> list[Any]:
        pairs = zip(outputs, parts, strict=True)
        return [lax.dynamic_update_index_in_dim(y, part, at, **unsigned) for y, part in pairs]

    def block(count: Any, carry: Any, inputs: Any) -> Any:
        def advance(done: Any, state: Any) -> Any:
            at = rows - 1 - done if reverse else done
            row = (lax.dynamic_index_in_dim(x, at, keepdims=False, **unsigned) for x in inputs)
            results = calls.run(*consts, *state[0], *row, jaxpr=step)
            return results[:carried], written(state[1], results[carried:], at)

        return lax.fori_loop(jnp.zeros_like(count), count, advance, (carry, blank(rows)))

    def advance(state: Any, end: Any) -> Any:
        done = jnp.maximum(end - rows, 0)
        at = length - rows - done if reverse else done
        cut = [lax.dynamic_slice_in_dim(x, at, rows, **unsigned) for x in inputs]
        carry, parts = call(block, end - done, state[0], cut)
        return (carry, written(state[1], parts, at)), None

    # The short block goes first, so that the next one writes over the rows that it left blank.
    ends = jnp.arange((length - 1) % rows + 1, length + 1, rows, dtype=jnp.int32)
    first = list(values[shared : shared + carried]), blank(length)
    last, outputs = lax.scan(advance, first, ends)[0]
    return [*last, *outputs]
