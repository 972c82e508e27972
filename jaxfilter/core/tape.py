"""Arrays that a `while_loop` reads or writes row by row, kept with each row in one piece.

`vmap` puts the batch axis of a loop's arrays first, so a row of time is scattered through memory,
which made batched filters four times slower. A tape keeps that shape, but under `vmap` its memory
is ordered by time. Only the functions here may look inside one, and they have no derivatives.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

Tape = Array


@custom_vmap
def wind(rows: Array) -> Tape:
    return rows


@custom_vmap
def read(tape: Tape, t: Int[Array, ""]) -> Array:
    return _row(tape, t)


@custom_vmap
def write(tape: Tape, row: Array, t: Int[Array, ""]) -> Tape:
    """A tape starts as zeros, which read the same in any order."""
    return _with_row(tape, row, t)


@custom_vmap
def unwind(tape: Tape, earlier: Tape, in_earlier: Bool[Array, " T"]) -> Array:
    """The rows of `tape`, which a second loop has continued from `earlier`."""
    return tape


@wind.def_vmap
def _wind(size: int, batched: Any, rows: Array) -> tuple[Tape, bool]:
    # An axis of length 1 would cost a second copy.
    return jnp.squeeze(rows, _single(rows)).swapaxes(0, 1).reshape(rows.shape), True


@read.def_vmap
def _read(size: int, batched: Any, tape: Tape, t: Array) -> tuple[Array, bool]:
    assert not batched[1], "all members of a batch are in the same row"
    return _row(_by_time(tape), t), True


@write.def_vmap
def _write(size: int, batched: Any, tape: Tape, row: Array, t: Array) -> tuple[Tape, bool]:
    assert not batched[2], "all members of a batch are in the same row"
    rows = _by_time(tape) if batched[0] else jnp.repeat(tape[:, None], size, 1)
    rows = _with_row(rows, jnp.broadcast_to(row, rows.shape[1:]), t)
    return rows.reshape(size, len(rows), *rows.shape[2:]), True


@unwind.def_vmap
def _unwind(size: int, batched: Any, tape: Tape, earlier: Tape, in_earlier: Array) -> Any:
    rows = _by_time(tape).swapaxes(0, 1)
    if batched[1]:
        return rows, True
    # The second loop broadcast what the first wrote, and that does not order it by time.
    return jnp.where(in_earlier.reshape(-1, *[1] * (earlier.ndim - 1)), earlier, rows), True


def _single(rows: Array) -> list[int]:
    return [axis for axis in range(2, rows.ndim) if rows.shape[axis] == 1]


def _by_time(tape: Tape) -> Array:
    size, length, *rest = tape.shape
    return lax.reshape(tape, (length, size, *rest))


def _row(rows: Array, t: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)


def _with_row(rows: Array, row: Array, t: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)
