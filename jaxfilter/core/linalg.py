"""Dense linear algebra that stays finite on singular matrices. Every tolerance is relative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.backend.batching import in_turn

_MOST_UNROLLED_PIVOTS = 4
# Enough for any root that the precision can tell from 1.
_DOUBLINGS = {4: 26, 8: 50}


def epsilon(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def reciprocal(x: Float[Array, "..."], usable: ArrayLike) -> Float[Array, "..."]:
    """1 / x where `usable`, and 0 elsewhere, with a finite gradient."""
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """√x, and 0 where x ≤ 0, with a finite gradient."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def zeroed(x: Float[Array, "..."], where: ArrayLike = True) -> Float[Array, "..."]:
    """Set values that are 0 but for rounding to exactly 0, and keep their derivatives."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


def flush(x: Float[Array, "..."], terms: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero the sums `x` that cancelled to rounding. `terms` sums the sizes of what was added."""
    return zeroed(x, jnp.abs(x) < cancellation(x) * terms)


def cancellation(array: Any) -> float:
    """The share of its terms below which a sum that went through many steps counts as zero."""
    return 10 * epsilon(array) ** (2 / 3)


def flushed_product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    return flush(a @ b, jnp.abs(a) @ jnp.abs(b))


def diagonal(matrix: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """By a slice, since `jnp.diagonal` builds a mask or a gather."""
    *leading, rows, columns = matrix.shape  # it may be wide
    flat = matrix.reshape(*leading, rows * columns)
    return lax.slice_in_dim(flat, 0, None, columns + 1, axis=-1)


def symmetric(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


def among(present: Bool[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`cov`, with each absent variable made independent of the rest, and of variance 1."""
    return jnp.where(jnp.outer(present, present), cov, jnp.eye(len(cov), dtype=cov.dtype))


class Elimination(NamedTuple):
    lower: Float[Array, "n n"]
    pivots: Float[Array, " n"]
    solved: Float[Array, "n k"]


def eliminate(cov: Float[Array, "n n"], right: Float[Array, "n k"]) -> Elimination:
    """Factor a semidefinite `cov` as L diag(pivots) Lᵀ, and solve L x = `right`."""
    size = len(cov)
    floor = 4 * size * epsilon(cov) * diagonal(cov)
    index = jnp.arange(size)

    def pivoted(work: Float[Array, "n n+k"], at: ArrayLike) -> tuple[Array, Array, Array, Array]:
        row = work[at]
        pivot = zeroed(row[at], row[at] <= floor[at])
        below = jnp.where(index > at, row[:size], 0) * reciprocal(pivot, pivot > 0)
        return work, row, below, pivot

    # The multipliers are carried, or XLA would find them again for each entry that they update.
    def sweep(carry: tuple[Array, Array, Array, Array], following: Array) -> Any:
        work, row, below, pivot = carry
        return pivoted(work - jnp.outer(below, row), following), (below, pivot)

    first, unroll = pivoted(jnp.hstack([cov, right]), 0), size <= _MOST_UNROLLED_PIVOTS
    (work, *_), (below, pivots) = lax.scan(sweep, first, (index + 1) % size, unroll=unroll)
    return Elimination(below.T + jnp.eye(size, dtype=cov.dtype), pivots, work[:, size:])


def solve(cov: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """An x with `cov` x = `right`. Where `cov` is singular, `right` must lie in its range."""
    if len(cov) == 1:
        return right * reciprocal(cov, cov > 0)
    _, pivots, whiten = eliminate(cov, jnp.eye(len(cov), dtype=cov.dtype))
    return whiten.T @ (reciprocal(pivots, pivots > 0)[:, None] * (whiten @ right))


def solve_general(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan with pivoting. Batched LAPACK calls side by side can deadlock on few cores."""
    size = len(matrix)

    def sweep(state: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], Array]:
        work, unused = state
        column = work[:, at]
        chosen = jnp.arange(size) == jnp.argmax(jnp.where(unused, jnp.abs(column), -1))
        row = (work * chosen[:, None]).sum(0) / (column * chosen).sum()
        work = jnp.where(chosen[:, None], row, work - jnp.outer(column, row))
        return (work, unused & ~chosen), chosen

    first = jnp.hstack([matrix, right]), jnp.ones(size, bool)
    (work, _), order = lax.scan(sweep, first, jnp.arange(size))
    return order.astype(work.dtype) @ work[:, size:]


def triangularised(
    columns: Float[Array, "c m"], right: Float[Array, "k m"]
) -> tuple[Float[Array, "c c"], Float[Array, "c k"], Float[Array, "k m"]]:
    """R, Qᵀ `right` and what is left of `right`, by modified Gram-Schmidt. Columns are rows here.

    It calls no LAPACK, for the reason given at `solve_general`.
    """

    def project(left: tuple[Array, Array], at: Array) -> Any:
        column = left[0][at]
        unit = column * root(reciprocal(column @ column, column @ column > 0))
        projections = jnp.where(jnp.arange(len(columns)) >= at, left[0] @ unit, 0), left[1] @ unit
        return tuple(
            x - projection[:, None] * unit for x, projection in zip(left, projections, strict=True)
        ), projections

    (_, rest), (R, seen) = lax.scan(project, (columns, right), jnp.arange(len(columns)))
    return R, seen, rest


def factor(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """A lower triangular L with L Lᵀ = `cov`, which may be singular."""
    if cov.shape[-1] <= 1:
        return root(cov)
    if cov.ndim > 2:
        return jax.vmap(factor)(cov)
    lower, pivots, _ = eliminate(cov, cov[:, :0])
    return lower * root(pivots)


def eigen(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """`eigh`. One rotation does for two rows, and spares a new process the loading of LAPACK."""
    if len(matrix) > 2:
        return jnp.linalg.eigh(matrix)
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    (a, b), (_, c) = matrix
    angle, radius = jnp.arctan2(-b, (c - a) / 2) / 2, jnp.hypot(b, (c - a) / 2)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return (a + c) / 2 + jnp.array([-radius, radius]), jnp.array([[cos, -sin], [sin, cos]])


def is_covariance(cov: Float[Array, "... n n"]) -> Bool[Array, ""]:
    """Whether `cov` is symmetric and positive semidefinite, up to rounding."""
    cov, size = lax.stop_gradient(cov), cov.shape[-1]
    if size == 1:
        return jnp.all(cov >= 0)
    slack = epsilon(cov) ** 0.5
    scale = root(diagonal(cov))
    bound = scale[..., :, None] * scale[..., None, :]
    valid = (jnp.abs(cov - cov.mT) <= slack * bound) & (jnp.abs(cov) <= (1 + slack) * bound)
    if size > 2:
        correlation = cov * reciprocal(bound, bound > 0) + slack * jnp.eye(size, dtype=cov.dtype)
        return valid.all() & jax.vmap(_is_definite)(correlation.reshape(-1, size, size)).all()
    return valid.all()


def _is_definite(cov: Float[Array, "n n"]) -> Bool[Array, ""]:
    if len(cov) <= _MOST_UNROLLED_PIVOTS:
        return (eliminate(cov, cov[:, :0]).pivots > 0).all()
    return in_turn(lambda cov: jnp.isfinite(jnp.linalg.cholesky(cov)).all(), cov)


def stationary_moments(
    transition: Float[Array, "d d"], offset: Float[Array, " d"], noise: Float[Array, "d d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Solve m = F m + c and P = F P Fᵀ + W by doubling. Both are NaN unless F is stable."""

    def double(sums: tuple[Array, Array, Array], _: None) -> Any:
        power, mean, cov = sums
        return (power @ power, mean + power @ mean, cov + power @ cov @ power.T), None

    length = _DOUBLINGS[noise.dtype.itemsize]
    (power, mean, cov), _ = lax.scan(double, (transition, offset, noise), length=length)
    poison = jnp.where(jnp.abs(power).max() < epsilon(cov), 0, jnp.nan)
    return mean + poison, (cov + cov.T) / 2 + poison


class Sum(NamedTuple):
    """A running sum. In float32 it keeps what rounding has lost, as Kahan's does."""

    value: Float[Array, ""]
    lost: Float[Array, ""] | None

    @classmethod
    def of(cls, value: Float[Array, ""]) -> "Sum":
        return cls(value, None if value.dtype.itemsize == 8 else jnp.zeros_like(value))

    def plus(self, term: Float[Array, ""]) -> "Sum":
        if self.lost is None:
            return Sum(self.value + term, None)
        value = self.value + (term + self.lost)
        lost = lax.stop_gradient((term + self.lost) - (value - self.value))
        return Sum(value, jnp.where(jnp.isfinite(lost), lost, 0))
