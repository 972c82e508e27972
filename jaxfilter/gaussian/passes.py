"""The filter given δ over a run of time steps: first the covariances, and then the means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import with_derivative_of
from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.gaussian import parallel, square_root
from jaxfilter.gaussian.information import Sums
from jaxfilter.gaussian.recursions import (
    Columns,
    Errors,
    Gains,
    covariance_step,
    joined,
    mean_step,
)
from jaxfilter.gaussian.system import Steps

# With more outputs, an n × n matrix for each time step costs more than it saves.
_MOST_JOINED = 64


class Options(NamedTuple):
    burn_in: int = 0
    concentrate: bool = False
    square_root: bool = False
    parallel: bool = False
    checkpoint: bool = False


class Covariance(NamedTuple):
    cov: Float[Array, "d d"]
    factor: Float[Array, "d d"] | None  # in the square-root form

    @classmethod
    def of(cls, cov: Float[Array, "d d"], options: Options) -> "Covariance":
        return cls(cov, linalg.factor(lax.stop_gradient(cov)) if options.square_root else None)


# What to record of a time step, from that step and the value carried into it and out of it.
Keep = Callable[[Steps, Any, Any], Any]


def nothing(*_: Any) -> None:
    return None


def filtered(step: Steps, _: Any, after: Any) -> Any:
    """Seen through the step's readout, if it has one."""
    return after if step.readout is None else jax.tree.map(lambda x: step.readout @ x, after)


def sweep(
    step: Callable[[Any, Any], Any],
    carry: PyTree,
    inputs: PyTree,
    length: int,
    carries: PyTree | None = None,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """Scan `step`. Given what is carried into each time step, run them all at once."""
    if carries is None:
        return loops.scan(lambda c, row, _: step(c, row), carry, inputs, length, reverse=reverse)
    afters, outputs = parallel.at_every_step(step, inputs, length, carries)
    return jax.tree.map(lambda x: x[0 if reverse else -1], afters), outputs


def covariances(
    steps: Steps, state: Covariance, keep: Keep = nothing, at_once: bool = False
) -> tuple[Covariance, Gains, Any]:
    def step(P: Array, now: Steps) -> tuple[Array, Any]:
        after, gains = covariance_step(now, P)
        after = now.held(after, P)
        if steps.shared and state.factor is None and not at_once and 1 < len(now.H) <= _MOST_JOINED:
            gains = joined(now, gains)
        return after, (gains, keep(now, P, after))

    def run(carries: Array | None = None) -> tuple[Array, Any]:
        # A derivative then stores P once a step, and not several times for each output.
        lean = jax.checkpoint(step, prevent_cse=False) if steps.shared else step
        return sweep(lean, state.cov, steps, len(steps), carries)

    if at_once:
        carries, unusable = parallel.covariances(steps, state.cov)
        P, (gains, kept) = if_any(unusable, run, lambda: run(carries))
        return Covariance(P, None), gains, kept
    if state.factor is None:
        P, (gains, kept) = run()
        return Covariance(P, None), gains, kept

    def squared(now: Steps, before: Array, after: Array) -> Any:
        return keep(now, before @ before.T, after @ after.T)

    B, (gains, _), kept = factors(lax.stop_gradient(steps), state.factor, squared)
    P, (gains, kept) = with_derivative_of((B @ B.T, (gains, kept)), run())
    return Covariance(P, B), gains, kept


def factors(steps: Steps, B: Float[Array, "d d"], keep: Keep) -> tuple[Array, Any, Any]:
    def step(B: Array, now: Steps) -> tuple[Array, Any]:
        after, outputs = square_root.factor_step(now, B)
        after = now.held(after, B)
        return after, (outputs, keep(now, B, after))

    B, (outputs, kept) = sweep(step, B, steps, len(steps))
    return B, outputs, kept


def means(
    steps: Steps,
    gains: Gains,
    first: Columns,
    keep: Keep = nothing,
    at_once: bool = False,
    data: bool = True,
) -> tuple[Columns, Errors, Any]:
    def step(before: Columns, row: tuple[Steps, Gains]) -> tuple[Columns, Any]:
        after, errors = mean_step(*row, before, data)
        after = row[0].held(after, before)
        return after, (errors, keep(row[0], before, after))

    carries = parallel.means(steps, PerStep(gains), first, data) if at_once else None
    last, outputs = sweep(step, first, (steps, PerStep(gains)), len(steps), carries)
    return last, *outputs


def impossible(steps: Steps, gains: Gains, errors: Errors, *means: Array) -> Bool[Array, "T n"]:
    """The observations that were certain, and are not what was expected from states like these."""
    certain, error = steps.observed.rows & (gains.precision == 0), jnp.abs(errors[0][..., 0])
    size = jnp.abs(jnp.hstack(means)).sum(1)
    terms = jnp.abs(steps.y.rows) + jnp.abs(all_rows(steps.H)) @ size
    return certain & (error > linalg.epsilon(error) ** 0.5 * terms)


def ruled_out(sums: Sums, impossible: Bool[Array, "..."]) -> Sums:
    return sums._replace(squares=sums.squares + jnp.where(impossible, jnp.inf, 0))
