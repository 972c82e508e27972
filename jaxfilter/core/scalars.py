"""Small vectors and matrices held as separate scalars.

Under `vmap`, a product of tiny matrices is a slow batched `dot`. Unrolled at trace time, it is a
few fused multiplications over the batch, and the terms with a known zero disappear.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

Entry = Any  # an array, or None for a zero that is known at trace time


@jax.tree_util.register_pytree_node_class
class Scalars:
    """A vector or matrix with the operators of an array. `entries` is in row-major order."""

    __array_ufunc__ = None

    def __init__(
        self, entries: Iterable[Entry], shape: tuple[int, ...], symmetric: bool = False
    ) -> None:
        self.entries, self.shape, self.symmetric = tuple(entries), shape, symmetric

    @classmethod
    def of(cls, array: Float[Array, "..."], nonzero: Bool[np.ndarray, "..."]) -> "Scalars":
        """Split the last axes of `array`, which have the shape of `nonzero`."""
        places = np.ndindex(nonzero.shape)
        return cls((array[..., *at] if nonzero[at] else None for at in places), nonzero.shape)

    def dense(self) -> Float[Array, "..."]:
        known = jnp.broadcast_arrays(*(entry for entry in self.entries if entry is not None))
        zero, rest = jnp.zeros_like(known[0]), iter(known)
        stacked = jnp.stack([zero if entry is None else next(rest) for entry in self.entries], -1)
        return stacked.reshape(*zero.shape, *self.shape)

    def mirrored(self) -> "Scalars":
        """The symmetric matrix with this upper triangle. The lower one is never computed."""
        size = self.shape[0]
        entries = (self.entries[min(at) * size + max(at)] for at in np.ndindex(size, size))
        return Scalars(entries, self.shape, symmetric=True)

    def outer(self, other: "Scalars") -> "Scalars":
        products = (_times(a, b) for a in self.entries for b in other.entries)
        return Scalars(products, self.shape + other.shape)

    @property
    def T(self) -> "Scalars":
        columns = self._columns()
        return Scalars((entry for column in columns for entry in column), self.shape[::-1])

    def __matmul__(self, other: "Scalars") -> Any:
        width = self.shape[-1]
        rows = [self.entries[at : at + width] for at in range(0, len(self.entries), width)]
        sums = [_dot(row, column) for row in rows for column in other._columns()]
        shape = self.shape[:-1] + other.shape[1:]
        return Scalars(sums, shape) if shape else sums[0]

    def __add__(self, other: "Scalars") -> "Scalars":
        return self._pairwise(_plus, other)

    def __sub__(self, other: "Scalars") -> "Scalars":
        return self._pairwise(_minus, other)

    def __mul__(self, factor: ArrayLike) -> "Scalars":
        return Scalars((_times(entry, factor) for entry in self.entries), self.shape)

    def _columns(self) -> list[tuple[Entry, ...]]:
        count = self.shape[1] if len(self.shape) == 2 else 1
        return [self.entries[column::count] for column in range(count)]

    def _pairwise(self, combine: Callable[[Entry, Entry], Entry], other: "Scalars") -> "Scalars":
        pairs = zip(self.entries, other.entries, strict=True)
        return Scalars((combine(a, b) for a, b in pairs), self.shape)

    def tree_flatten(self) -> tuple[Sequence[Entry], tuple[tuple[int, ...], bool]]:
        kept = self.entries
        if self.symmetric:  # a loop then carries one triangle
            places = np.ndindex(self.shape)
            kept = tuple(e for (i, j), e in zip(places, kept, strict=True) if i <= j)
        return kept, (self.shape, self.symmetric)

    @classmethod
    def tree_unflatten(cls, layout: tuple[tuple[int, ...], bool], kept: Any) -> "Scalars":
        shape, symmetric = layout
        if not symmetric:
            return cls(kept, shape)
        upper = iter(kept)
        return cls(
            (next(upper) if i <= j else None for i, j in np.ndindex(shape)), shape
        ).mirrored()


def _times(a: Entry, b: Entry) -> Entry:
    return None if a is None or b is None else a * b


def _plus(a: Entry, b: Entry) -> Entry:
    return b if a is None else a if b is None else a + b


def _minus(a: Entry, b: Entry) -> Entry:
    return a if b is None else operator.neg(b) if a is None else a - b


def _dot(row: Sequence[Entry], column: Sequence[Entry]) -> Entry:
    return functools.reduce(_plus, map(_times, row, column))
