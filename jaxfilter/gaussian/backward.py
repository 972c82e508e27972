"""Forward, then backward: what the smoother, the score and the smoothed statistics are read from.

δ is estimated once, from all the innovations. Each mean is then a pair of groups of columns: its
value at that estimate, and its loading on the standardised error of the estimate.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter.backend.batching import if_any
from jaxfilter.core import loops
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import replace
from jaxfilter.gaussian import parallel, passes
from jaxfilter.gaussian.information import Innovations, Posterior, Sums, least_squares
from jaxfilter.gaussian.initial import Start
from jaxfilter.gaussian.passes import Covariance, Keep, Options
from jaxfilter.gaussian.recursions import (
    Backward,
    Columns,
    Disturbances,
    Errors,
    Gains,
    undo_predict,
    undo_updates,
)
from jaxfilter.gaussian.system import Steps

# What a forward pass may record for one series, before it is recomputed block by block.
_RECORD_BYTES = 2**27


class Record(NamedTuple):
    gains: Gains
    errors: Errors
    covs: Any  # what `keep` chose of the covariances, and of the means
    means: Any
    rotations: Any


class Visit(NamedTuple):
    """One time step, on the way back."""

    step: Steps
    record: Record
    filtered: Backward  # for the state after this step's observations
    predicted: Backward  # before them
    previous: Backward  # for the filtered state of the step before
    disturbances: Disturbances


class Forward(NamedTuple):
    found: Posterior | None
    sums: Sums
    last: Columns
    # Runs `function(steps, record, carry) -> carry, rows` over the blocks of time, last first.
    revisit: Callable[[Any, PyTree], tuple[PyTree, PyTree]]

    def given(self, groups: Columns, spread: bool = True) -> Columns:
        """(m, A) as (m + A δ̂, A √Σ)."""
        if self.found is None:
            return groups
        mean, columns = groups
        return mean + columns @ self.found.mean, *[columns @ self.found.root] * spread


def forward(
    steps: Steps,
    start: Start,
    diffuse: tuple[bool, ...],
    options: Options,
    keep: Keep,
    factors: bool = False,
) -> Forward:
    """With `factors`, the record has B in place of P, and the rotations that made it."""
    length, steps = len(steps), steps.prepared()

    def run(steps: Steps, state: tuple[Covariance, Columns], keep: Keep = keep) -> Any:
        covariance, rotations = state[0], None
        if factors and covariance.factor is not None:
            B, (gains, rotations), covs = passes.factors(steps, covariance.factor, keep)
            covariance = covariance._replace(factor=B)
        else:
            covariance, gains, covs = passes.covariances(steps, covariance, keep, options.parallel)
        last, errors, means = passes.means(steps, gains, state[1], keep, options.parallel)
        certain = steps.observed.rows & (gains.precision == 0)
        impossible = if_any(
            not steps.shared or certain.any(),
            lambda: passes.impossible(steps, gains, errors, state[1][0], last[0]).any(1),
            lambda: certain.any(1),
        )
        return (covariance, last), Record(gains, errors, covs, means, rotations), impossible

    columns = () if start.columns is None else (start.columns,)
    first = Covariance.of(start.cov, options), (start.mean, *columns)
    size = _block_size(steps, start, options, keep, factors)
    if size >= length:
        last, record, impossible = run(steps, first)
        errors, precisions = record.errors, record.gains.precision

        def revisit(function: Any, carry: PyTree) -> tuple[PyTree, PyTree]:
            return function(steps, record, carry)

    else:
        active = PerStep(jnp.ones(length, bool)) if steps.active is None else steps.active
        blocks, count = loops.in_blocks(replace(steps, active=active), size), -(-length // size)

        def skim(state: Any, steps: Steps, _: Array) -> Any:
            after, record, impossible = run(steps, state, passes.nothing)
            return after, (state, (record.errors, record.gains.precision, impossible))

        last, (checkpoints, rows) = loops.scan(skim, first, blocks, count)
        errors, precisions, impossible = loops.from_blocks(rows, length)

        def revisit(function: Any, carry: PyTree) -> tuple[PyTree, PyTree]:
            def block(carry: PyTree, inputs: Any, _: Array) -> Any:
                return function(inputs[0], run(*inputs)[1], carry)

            carry, rows = loops.scan(
                block, carry, (blocks, PerStep(checkpoints)), count, reverse=True
            )
            return carry, loops.from_blocks(rows, length)

    found, sums = None, Sums.of(Innovations.plain(errors[0], precisions))
    if columns:
        found, sums = least_squares(diffuse, errors, precisions, options.parallel or steps.shared)
    return Forward(found, passes.ruled_out(sums, impossible.any()), last[1], revisit)


def terminal(groups: Columns, covariance: bool = True) -> Backward:
    size, dtype = len(groups[0]), groups[0].dtype
    N = jnp.zeros((size, size), dtype) if covariance else None
    return Backward(tuple(map(jnp.zeros_like, groups)), N)


def walk_back(
    steps: Steps,
    record: Record,
    carry: tuple[Backward, PyTree],
    given: Callable[[Columns], Columns],
    visit: Callable[[Visit], tuple[PyTree, PyTree]],
    at_once: bool,
) -> tuple[tuple[Backward, PyTree], PyTree]:
    """The r, N recursion. `visit` gives terms to add to the carry's totals, and a row to stack."""

    def undo(later: Backward, row: tuple[Steps, Record]) -> tuple[Backward, Any]:
        step, record = row
        predicted, disturbances = undo_updates(step, record.gains, given(record.errors), later)
        previous = undo_predict(step, predicted)
        return previous, visit(Visit(step, record, later, predicted, previous, disturbances))

    def summing(carry: tuple[Backward, PyTree], row: Any) -> Any:
        later, (terms, output) = undo(carry[0], row)
        return (later, jax.tree.map(jnp.add, carry[1], terms)), output

    inputs, length = (steps, PerStep(record)), len(steps)
    if not at_once:
        return passes.sweep(summing, carry, inputs, length, reverse=True)
    rows = PerStep(record.gains), PerStep(jax.vmap(given)(record.errors))
    carries = parallel.backward((steps, *rows), length, carry[0])
    first, (terms, outputs) = passes.sweep(undo, carry[0], inputs, length, carries, reverse=True)
    return (first, jax.tree.map(lambda total, x: total + x.sum(0), carry[1], terms)), outputs


def expected_outer(left: Columns, right: Columns) -> Float[Array, "a b"]:
    """E[a bᵀ] over δ."""
    first, *rest = (a @ b.T for a, b in zip(left, right, strict=True))
    return sum(rest, first)


def _block_size(steps: Steps, start: Start, options: Options, keep: Keep, factors: bool) -> int:
    if options.parallel:
        return len(steps)
    kept = jax.eval_shape(lambda steps, P: keep(loops.at_step(steps, 0), P, P), steps, start.cov)
    numbers = 2 * sum(leaf.size for leaf in jax.tree.leaves(kept)) + 2 * factors * start.cov.size
    fits = _RECORD_BYTES // max(numbers * start.cov.dtype.itemsize, 1)
    return max(0 if options.checkpoint else fits, math.isqrt(len(steps)))
