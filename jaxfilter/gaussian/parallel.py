"""The recursions by associative scan, in O(log T) depth (Särkkä and García-Fernández 2021).

Each function gives only what is carried into every time step. The sequential step then runs on all
of them at once, so that both ways share every formula.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.core import linalg, loops
from jaxfilter.core.linalg import symmetric
from jaxfilter.core.pytree import choose
from jaxfilter.gaussian.information import Information, absorb
from jaxfilter.gaussian.recursions import (
    Backward,
    Columns,
    Errors,
    covariance_step,
    mean_step,
    undo_predict,
    undo_updates,
)
from jaxfilter.gaussian.system import Steps

# Up to this length, doubling every span in a loop does a little more work, and compiles far sooner.
_MOST_DOUBLED = 1024


class _FilteringElement(NamedTuple):
    """Over some steps from a known x: the last state is N(A x + b, C), and y informs x by J."""

    A: Float[Array, "d d"]
    C: Float[Array, "d d"]
    J: Float[Array, "d d"]


class _SmoothingElement(NamedTuple):
    """Over some steps: r ← L r + b,  N ← L N Lᵀ + M."""

    L: Float[Array, "d d"]
    b: Columns
    M: Float[Array, "d d"] | None


def at_every_step(function: Callable[..., Any], inputs: PyTree, length: int, *carries: Any) -> Any:
    """`function(*carries, inputs)` for all time steps at once."""
    return jax.vmap(lambda t, *own: function(*own, loops.at_step(inputs, t)))(
        jnp.arange(length, dtype=jnp.int32), *carries
    )


def covariances(steps: Steps, P: Float[Array, "d d"]) -> tuple[Array, Bool[Array, ""]]:
    """Also whether they are unusable, as an observation was certain given the state before."""
    zeros, identity = jnp.zeros_like(P), jnp.eye(len(P), dtype=P.dtype)

    def element(step: Steps) -> tuple[_FilteringElement, Array]:
        C, gains = covariance_step(step, zeros)
        (A,), (E,) = mean_step(step, gains, (identity,), data=False)
        certain = (step.observed & (gains.precision == 0)).any()
        found = _FilteringElement(A, C, (E.T * gains.precision) @ E)
        return step.held(found, _FilteringElement(identity, zeros, zeros)), certain

    def join(early: _FilteringElement, late: _FilteringElement) -> _FilteringElement:
        solved = linalg.solve_general(identity + early.C @ late.J, jnp.hstack([early.A, early.C]))
        A, C = jnp.split(solved, 2, 1)
        C, J = symmetric(late.A @ C @ late.A.T), symmetric(A.T @ late.J @ early.A)
        return _FilteringElement(late.A @ A, C + late.C, J + early.J)

    elements, certain = at_every_step(element, steps, len(steps))
    return _before_each(join, _FilteringElement(zeros, P, zeros), elements).C, certain.any()


def means(steps: Steps, gains: Any, first: Columns, data: bool) -> Columns:
    identity = jnp.eye(len(first[0]), dtype=first[0].dtype)

    def element(row: Any) -> _SmoothingElement:
        unit = *map(jnp.zeros_like, first), identity
        *b, L = row[0].held(mean_step(row[0], row[1], unit, data)[0], unit)
        return _SmoothingElement(L, tuple(b), None)

    elements = at_every_step(element, (steps, gains), len(steps))
    return _before_each(_compose, _SmoothingElement(identity, first, None), elements).b


def backward(inputs: PyTree, length: int, last: Backward) -> Backward:
    """`inputs` are the steps, their gains and their errors."""
    identity = jnp.eye(len(last.r[0]), dtype=last.r[0].dtype)

    def element(row: Any) -> _SmoothingElement:
        step, gains, errors = row
        errors = *errors, jnp.zeros((len(step.H), len(identity)), identity.dtype)
        blank = jax.tree.map(jnp.zeros_like, last)
        later = blank._replace(r=(*blank.r, identity))
        earlier = undo_predict(step, undo_updates(step, gains, errors, later)[0])
        (*b, L), M = step.held(earlier, later)
        return _SmoothingElement(L, tuple(b), M)

    elements = jax.tree.map(jnp.flipud, at_every_step(element, inputs, length))
    found = _before_each(_compose, _SmoothingElement(identity, *last), elements)
    return jax.tree.map(jnp.flipud, Backward(found.b, found.M))


def information(prior: Information, errors: Errors, precisions: Float[Array, "T n"]) -> Information:
    rows = jnp.concatenate(errors[::-1], -1) * jnp.sqrt(precisions)[..., None]
    blank = jnp.zeros((rows.shape[-1],) * 2, rows.dtype)

    def join(early: Array, late: Array) -> Array:
        columns = jnp.vstack([early, late]).T
        return linalg.triangularised(columns, columns[:0])[0]

    def taken_in(R: Array) -> Information:
        return absorb(prior, (R[:, -1:], R[:, :-1]), jnp.ones_like(R[0]))[0]

    return jax.vmap(taken_in)(_before_each(join, blank, jax.vmap(join, (None, 0))(blank, rows)))


def _compose(early: _SmoothingElement, late: _SmoothingElement) -> _SmoothingElement:
    L, b = late.L, tuple(late.L @ old + new for old, new in zip(early.b, late.b, strict=True))
    return _SmoothingElement(
        L @ early.L, b, None if late.M is None or early.M is None else L @ early.M @ L.T + late.M
    )


def _before_each(join: Callable[[Any, Any], Any], first: Any, elements: Any) -> Any:
    shifted = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, elements)
    length = len(jax.tree.leaves(shifted)[0])
    if length > _MOST_DOUBLED:
        return lax.associative_scan(jax.vmap(join), shifted)

    def double(spans: Any, reach: Array) -> tuple[Any, None]:
        earlier = jnp.arange(length, dtype=reach.dtype) - reach
        joined = jax.vmap(join)(jax.tree.map(lambda x: x[jnp.maximum(earlier, 0)], spans), spans)
        return jax.vmap(choose)(earlier >= 0, joined, spans), None

    return lax.scan(double, shifted, 2 ** jnp.arange((length - 1).bit_length()))[0]
