"""Matrices whose zeros are known at trace time, applied as shifts and sums.

Trend, seasonal and companion transitions copy most rows and add up a few. Slices do that in
O(d²) for a covariance, where a dense product takes O(d³).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core.pytree import Module, static

# A row with more entries than this is one weighted sum over a slice.
_MOST_TERMS = 3
# With more slices than this, a dense product compiles and runs faster.
_MOST_SLICES = 24
# Up to this many columns, a sum of outer products fuses with its neighbours and beats a `dot`.
MOST_OUTERS = 8


class _Run(NamedTuple):
    """Consecutive rows whose k-th entry is in column `columns[k] + strides[k] * (row - first)`."""

    first: int
    length: int
    columns: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def is_sum(self) -> bool:
        return self.length == 1 and len(self.columns) > _MOST_TERMS


class Sparse(Module):
    """A matrix, or a row vector, that multiplies dense arrays from the left."""

    array: Float[Array, "..."]
    weights: tuple[tuple[Float[Array, " length"], ...], ...]
    runs: tuple[_Run, ...] = static()
    is_vector: bool = static()

    def __matmul__(self, x: Float[Array, "d ..."]) -> Float[Array, "..."]:
        pieces = [_apply(*pair, x) for pair in zip(self.runs, self.weights, strict=True)]
        return pieces[0][0] if self.is_vector else jnp.concatenate(pieces)


def sparse_if_faster(
    array: Float[Array, "..."], nonzero: Bool[np.ndarray, "..."]
) -> Sparse | Float[Array, "..."]:
    """The last axes of `array` as a `Sparse`, or `array` itself if it has too little structure."""
    runs = _runs(np.atleast_2d(nonzero))
    slices = sum(1 if run.is_sum else len(run.columns) for run in runs)
    if slices > _MOST_SLICES or nonzero.mean() > 0.5:
        rows, width = np.atleast_2d(nonzero).shape
        if width > MOST_OUTERS:
            return array
        runs = (_Run(0, rows, tuple(range(width)), (0,) * width),)
    is_vector = nonzero.ndim == 1
    matrix = array[..., None, :] if is_vector else array
    return Sparse(array, tuple(_weights(run, matrix) for run in runs), runs, is_vector)


def _runs(nonzero: Bool[np.ndarray, "rows d"]) -> tuple[_Run, ...]:
    runs: list[_Run] = []
    for row, entries in enumerate(nonzero):
        columns = tuple(np.flatnonzero(entries).tolist())
        if runs and (longer := _extended(runs[-1], columns)):
            runs[-1] = longer
        else:
            runs.append(_Run(row, 1, columns, (0,) * len(columns)))
    return tuple(runs)


def _extended(run: _Run, columns: tuple[int, ...]) -> _Run | None:
    if run.is_sum or len(columns) != len(run.columns):
        return None
    moves = tuple(new - old for new, old in zip(columns, run.columns, strict=True))
    strides = moves if run.length == 1 else run.strides
    if set(strides) <= {0, 1} and moves == tuple(stride * run.length for stride in strides):
        return run._replace(length=run.length + 1, strides=strides)
    return None


def _weights(run: _Run, matrix: Float[Array, "... rows d"]) -> tuple[Float[Array, "..."], ...]:
    if run.is_sum:
        return (matrix[..., run.first, run.columns[0] : run.columns[-1] + 1],)
    steps = np.arange(run.length)
    terms = zip(run.columns, run.strides, strict=True)
    return tuple(matrix[..., run.first + steps, start + stride * steps] for start, stride in terms)


def _apply(
    run: _Run, weights: tuple[Float[Array, " length"], ...], x: Float[Array, "d ..."]
) -> Float[Array, "length ..."]:
    def weighted(weight: Float[Array, " length"], start: int, count: int) -> Float[Array, "..."]:
        return weight.reshape(-1, *[1] * (x.ndim - 1)) * lax.slice_in_dim(x, start, start + count)

    if not run.columns:
        return jnp.zeros((run.length, *x.shape[1:]), x.dtype)
    if run.is_sum:
        return weighted(weights[0], run.columns[0], len(weights[0])).sum(0, keepdims=True)
    first, *rest = (
        weighted(weight, start, run.length if stride else 1)
        for weight, start, stride in zip(weights, run.columns, run.strides, strict=True)
    )
    return sum(rest, first)
