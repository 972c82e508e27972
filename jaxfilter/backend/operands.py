"""A transition matrix as an operator, which is applied by shifts and sums if it has few entries.

Trend, seasonal and companion transitions copy most rows and add up a few. Slices do that in
O(d²) for a covariance, where a dense product takes O(d³).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.compat import trick

# A row with more entries than this is one weighted sum over a slice.
_MOST_TERMS = 3
# With more slices than this, or fewer states, a dense product compiles and runs faster.
_MOST_SLICES, _FEWEST_STATES = 24, 6


class Dense(NamedTuple):
    array: Float[Array, "d d"]
    transposed: Float[Array, "d d"]  # stored, as a product with a transpose is slow on a CPU

    def __matmul__(self, x: Float[Array, "d c"]) -> Float[Array, "d c"]:
        return self.array @ x

    def sandwich(self, x: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """F X Fᵀ."""
        return self.array @ x @ self.transposed


class _Run(NamedTuple):
    """Consecutive rows whose k-th entry is in column `columns[k] + strides[k] * (row - first)`."""

    first: int
    length: int
    columns: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def is_sum(self) -> bool:
        return self.length == 1 and len(self.columns) > _MOST_TERMS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    weights: tuple[tuple[Float[Array, " length"], ...], ...]
    runs: tuple[_Run, ...] = dataclasses.field(metadata={"static": True})

    def __matmul__(self, x: Float[Array, "d c"]) -> Float[Array, "d c"]:
        return self._along(0, x)

    def sandwich(self, x: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return self._along(1, self._along(0, x))

    def _along(self, axis: int, x: Float[Array, "a b"]) -> Float[Array, "a b"]:
        pairs = zip(self.runs, self.weights, strict=True)
        return lax.concatenate([_apply(*pair, x, axis) for pair in pairs], axis)


Operator = Dense | Sparse


@trick(plain=lambda array, nonzero: Dense(array, array.mT))
def operator(array: Float[Array, "*T d d"], nonzero: Bool[np.ndarray, "d d"]) -> Operator:
    runs = _runs(nonzero)
    slices = sum(1 if run.is_sum else len(run.columns) for run in runs)
    if slices > _MOST_SLICES or nonzero.mean() > 0.5 or len(nonzero) < _FEWEST_STATES:
        return Dense(array, array.mT)
    return Sparse(tuple(_weights(run, array) for run in runs), runs)


def _runs(nonzero: Bool[np.ndarray, "d d"]) -> tuple[_Run, ...]:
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


def _weights(run: _Run, matrix: Float[Array, "*T d d"]) -> tuple[Float[Array, "*T length"], ...]:
    *time, size, _ = matrix.shape
    flat, row = matrix.reshape(*time, size * size), run.first * size
    if run.is_sum:
        return (flat[..., row + run.columns[0] : row + run.columns[-1] + 1],)

    def line(start: int, step: int) -> Array:
        return lax.slice_in_dim(flat, start, start + step * (run.length - 1) + 1, step, axis=-1)

    terms = zip(run.columns, run.strides, strict=True)
    return tuple(line(row + column, size + stride) for column, stride in terms)


def _apply(
    run: _Run, weights: tuple[Float[Array, " length"], ...], x: Float[Array, "a b"], axis: int
) -> Array:
    def weighted(weight: Float[Array, " length"], start: int, count: int) -> Array:
        part = lax.slice_in_dim(x, start, start + count, axis=axis)
        return lax.expand_dims(weight, [1 - axis]) * part

    if not run.columns:
        return jnp.zeros_like(lax.slice_in_dim(x, 0, run.length, axis=axis))
    if run.is_sum:
        return weighted(weights[0], run.columns[0], len(weights[0])).sum(axis, keepdims=True)
    first, *rest = (
        weighted(weight, start, run.length if stride else 1)
        for weight, start, stride in zip(weights, run.columns, run.strides, strict=True)
    )
    return sum(rest, first)
