"""The Kalman recursions by associative scan, in O(log T) depth (Särkkä and García-Fernández 2021).

The scans give only the belief before each row and the evidence after it. The sequential steps then
run on all rows at once, so that both ways share every formula. The opening is sequential: it gets
a few first rows, and if it needs more, so does the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter.core import linalg, loops, operands
from jaxfilter.core.loops import Phases
from jaxfilter.core.operands import dense, symmetric
from jaxfilter.methods.kalman import backward, forward
from jaxfilter.methods.kalman.backward import Evidence, Record
from jaxfilter.methods.kalman.forward import Belief, Gaussian
from jaxfilter.methods.kalman.system import System

# Inputs to the system and the row of y.
Reader = Callable[[Any], tuple[System, Array]]


class _Span(NamedTuple):
    """Over some rows from a state x: the last state is N(A x + b, C), and y says ηᵀx - xᵀJx / 2."""

    A: Float[Array, "d d"]
    b: Float[Array, " d"]
    C: Float[Array, "d d"]
    eta: Float[Array, " d"]
    J: Float[Array, "d d"]


class _Pull(NamedTuple):
    """Back over some rows: r ← L r + c,  N ← L N Lᵀ + M."""

    L: Float[Array, "d d"]
    c: Float[Array, " d"]
    M: Float[Array, "d d"]


def opening_rows(states: int) -> int:
    return 2 * states + 16


def scan(
    steps: Phases, carry: tuple[Belief, Any], inputs: PyTree, read: Reader, start: int, stop: int
) -> tuple[tuple[Belief, Any], PyTree]:
    """As `loops.scan`. The carry's second part is a sum over rows, or has `plus_rows`."""
    split = min(start + opening_rows(len(carry[0].factor.columns)), stop)
    carry, head = loops.scan(steps.first, carry, inputs, split - start, start=start)
    if split == stop:
        return carry, head

    def in_turn() -> Any:
        return loops.scan(steps, carry, inputs, stop - split, start=split)

    def at_once() -> Any:
        after, tail = _forward(steps.second, carry, inputs, read, split, stop)
        return after, loops.padded_like(head, tail, stop - split)

    after, tail = lax.cond(steps.stay(carry, loops.at_row(inputs, split)), in_turn, at_once)
    return after, jax.tree.map(lambda *parts: jnp.concatenate(parts), head, tail)


def evidence_after_each(
    system: System, y: Array, records: Record, last: Evidence
) -> tuple[Evidence, Evidence]:
    """For plain rows: what the later ones say of each, and what all say of the row before."""

    def pull(t: Array, record: Record) -> _Pull:
        now = loops.at_row(system, t)

        def back(r: Array) -> tuple[Array, tuple[Array, Array]]:
            after = last._replace(r=operands.vector(r))
            after = backward.undo_readings(now, after, y[t], record, in_opening=False)[0]
            before = backward.undo_prediction(now, after, in_opening=False)
            return dense(before.r), (dense(before.r), dense(before.N))

        L, (c, M) = jax.jacfwd(back, has_aux=True)(dense(last.r))
        return _Pull(L, c, M)

    def join(later: _Pull, earlier: _Pull) -> _Pull:
        L = earlier.L
        return _Pull(L @ later.L, L @ later.c + earlier.c, symmetric(L @ later.M @ L.T) + earlier.M)

    pulls = jax.vmap(pull)(jnp.arange(len(y) - len(jax.tree.leaves(records)[0]), len(y)), records)
    _, r, N = lax.associative_scan(jax.vmap(join), pulls, reverse=True)

    def evidence(r: Array, N: Array) -> Evidence:
        return last._replace(r=operands.vector(r), N=operands.covariance(N))

    after = (jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]) for x in (r, N))
    return jax.vmap(evidence)(*after), evidence(r[0], N[0])


def _forward(
    step: loops.Step, carry: tuple[Belief, Any], inputs: PyTree, read: Reader, start: int, stop: int
) -> tuple[tuple[Belief, Any], PyTree]:
    (belief, total), times = carry, jnp.arange(start, stop, dtype=jnp.int32)
    mean, cov = map(dense, belief.state)

    def believing(mean: Array, cov: Array) -> Belief:
        return belief._replace(state=Gaussian(operands.vector(mean), operands.covariance(cov)))

    def span(t: Array) -> _Span:
        system, y = read(loops.at_row(inputs, t))

        def from_known(x: Array) -> Any:
            after, innovations = forward.advance(system, believing(x, jnp.zeros_like(cov)), y)
            linear = dense(after.state.mean), forward.standardised(innovations)
            return linear, (*linear, dense(after.state.cov))

        (A, Z), (b, z, C) = jax.jacfwd(from_known, has_aux=True)(jnp.zeros_like(mean))
        return _Span(A, b, C, -z @ Z, Z.T @ Z)

    def row(mean: Array, cov: Array, t: Array) -> Any:
        nothing = total.emptied() if hasattr(total, "emptied") else jnp.zeros_like(total)
        return step((believing(mean, cov), nothing), loops.at_row(inputs, t), t)

    first = _Span(jnp.zeros_like(cov), mean, cov, jnp.zeros_like(mean), jnp.zeros_like(cov))
    spans = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), first, jax.vmap(span)(times[:-1])
    )
    before = lax.associative_scan(jax.vmap(_join), spans)
    (beliefs, totals), outputs = jax.vmap(row)(before.b, before.C, times)
    total = total.plus_rows(totals) if hasattr(total, "plus_rows") else total + totals.sum()
    return (jax.tree.map(lambda x: x[-1], beliefs), total), outputs


def _join(early: _Span, late: _Span) -> _Span:
    size = len(early.b)
    right = jnp.column_stack([early.A, early.C, early.b + early.C @ late.eta])
    solved = linalg.solve_general(jnp.eye(size, dtype=right.dtype) + early.C @ late.J, right)
    A, C, b = solved[:, :size], solved[:, size:-1], solved[:, -1]
    return _Span(
        late.A @ A,
        late.A @ b + late.b,
        symmetric(late.A @ C @ late.A.T) + late.C,
        (late.eta - late.J @ early.b) @ A + early.eta,
        symmetric(A.T @ late.J @ early.A) + early.J,
    )
