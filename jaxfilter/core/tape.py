"""Arrays that a `while_loop` reads row by row, kept with each row in one piece.

`vmap` puts the batch axis of a loop's arrays first, so a row of time is scattered through memory,
which made batched filters four times slower. A tape keeps that shape, but under `vmap` its memory
is ordered by time. Only the functions here may look inside one, and they have no derivatives.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

Tape = Array


@custom_vmap
def wind(rows: Array) -> Tape:
    return rows


@custom_vmap
def read(tape: Tape, t: Int[Array, ""]) -> Array:
    return _row(tape, t)


@wind.def_vmap
def _wind(size: int, batched: Any, rows: Array) -> tuple[Tape, bool]:
    # An axis of length 1 would cost a second copy.
    return jnp.squeeze(rows, _single(rows)).swapaxes(0, 1).reshape(rows.shape), True


@read.def_vmap
def _read(size: int, batched: Any, tape: Tape, t: Array) -> tuple[Array, bool]:
    assert not batched[1], "all members of a batch are in the same row"
    return _row(_by_time(tape), t), True


def _single(rows: Array) -> list[int]:
    return [axis for axis in range(2, rows.ndim) if rows.shape[axis] == 1]


def _by_time(tape: Tape) -> Array:
    size, length, *rest = tape.shape
    return lax.reshape(tape, (length, size, *rest))


def _row(rows: Array, t: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)
