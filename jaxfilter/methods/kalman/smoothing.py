"""Smoothed states, and paths drawn from the posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import linalg, loops, operands
from jaxfilter.core.loops import PerRow, Phases, Step
from jaxfilter.core.method import Rows
from jaxfilter.core.operands import Matrix, Vector, dense
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Save
from jaxfilter.core.status import Status, first_failure
from jaxfilter.methods.kalman import backward, opening, parallel
from jaxfilter.methods.kalman.backward import Evidence, Record
from jaxfilter.methods.kalman.likelihood import Passed, Settings, first_carry, forward_pass
from jaxfilter.methods.kalman.system import System, lay_out
from jaxfilter.models.linear import LinearGaussian


class _View(NamedTuple):
    """The filtered state seen through the readout W: W m, W P and W B."""

    mean: Vector
    cov: Matrix
    columns: Float[Array, "k c"] | None


class Smoothed(NamedTuple):
    rows: dict[str, Any]
    log_likelihood: Float[Array, ""]
    imprecise: Bool[Array, ""]
    undetermined: Bool[Array, ""]


def smooth(settings: Settings, system: System, y: Rows, save: Save) -> Smoothed:
    readout = save.readout
    if readout is not None:
        readout = jnp.asarray(readout, y.dtype)
        readout = PerRow(readout) if readout.ndim == 3 else readout
    save = replace(save, readout=None)

    def record(row: Passed) -> Record:
        inputs, _, belief, innovations, details = row
        (mean, cov), W = belief.state, inputs[2]
        columns = None if details is None else opening.open_columns(belief.factor)
        if W is not None:
            mean, cov = W @ dense(mean), W @ dense(cov)
            if columns is not None:
                terms = jnp.abs(W) @ jnp.abs(columns * belief.factor.diffuse)
                columns = linalg.flush(W @ columns, terms)
        flag = None if details is None else jnp.array(True)
        return Record(backward.lessons(innovations), details, flag, _View(mean, cov, columns))

    def step_back(in_opening: bool) -> Step:
        def step(carry: Any, inputs: Any, t: Array) -> tuple[Any, Any]:
            (evidence, peak, imprecise, undetermined), ((system, y, W), record) = carry, inputs
            details = record.details if in_opening else None
            evidence = evidence if details is None else backward.reopen(evidence, details)
            mean, prior, cov = _moments(record.view, evidence, W)
            if in_opening:
                mean, cov, unknown = _add_factor(mean, cov, record.view, evidence.latent)
                undetermined |= jnp.any(unknown != 0)
            if save.moments != "mean" or save.levels:
                peak = jnp.maximum(peak, lax.stop_gradient(linalg.diagonal(dense(evidence.N))))
                imprecise |= _is_imprecise(dense(record.view.cov), peak, prior, cov)
            row = save.row(mean, opening.with_infinite(cov, unknown) if in_opening else cov)
            evidence, _ = backward.undo_readings(system, evidence, y, record, in_opening)
            evidence = backward.undo_fold(evidence, details)
            evidence = backward.undo_prediction(system, evidence, in_opening)
            return (evidence, peak, imprecise, undetermined), row

        return step

    def turn(carry: Any) -> Any:
        no = jnp.array(False)
        return backward.no_evidence(carry[0]), jnp.zeros_like(system.initial_mean), no, no

    both_ways: Any = _in_parallel if settings.parallel else loops.there_and_back
    (_, tally), (_, _, imprecise, undetermined), rows = both_ways(
        forward_pass(settings, record),
        turn,
        backward.phases(step_back) if settings.opening else step_back(False),
        first_carry(settings, system),
        (system, PerRow(y), readout),
        len(y),
    )
    return Smoothed(rows, tally.log_likelihood(), imprecise, undetermined)


def _in_parallel(
    ahead: Phases, turn: Any, back: Phases, carry: Any, inputs: Any, length: int
) -> Any:
    """`loops.there_and_back` for the smoother's steps, by associative scans."""
    (system, y, _), split = inputs, min(parallel.opening_rows(len(inputs[0].diffuse)), length)
    carry, records = parallel.scan(ahead, carry, inputs, lambda row: row[:2], 0, length)
    last, recorded = turn(carry), (inputs, PerRow(records))

    def in_turn() -> Any:
        return loops.scan(back, last, recorded, length - split, start=split, reverse=True)

    def at_once() -> Any:
        def row(evidence: Evidence, peak: Array, t: Array) -> Any:
            return back.first((evidence, peak, *last[2:]), loops.at_row(recorded, t), t)

        lessons = jax.tree.map(lambda x: x[split:], Record(records.lessons))
        after, before = parallel.evidence_after_each(system, y.rows, lessons, last[0])
        peaks = lax.cummax(lax.stop_gradient(linalg.diagonal(dense(after.N))), reverse=True)
        (_, _, imprecise, _), rows = jax.vmap(row)(after, peaks, jnp.arange(split, length))
        return (before, peaks[0], imprecise.any(), last[3]), rows

    tails = []
    if split < length:
        last, tail = lax.cond(loops.any_in_batch(records.in_opening[split]), in_turn, at_once)
        tails.append(tail)
    first, head = loops.scan(back.second, last, recorded, split, reverse=True)
    return carry, first, jax.tree.map(lambda *parts: jnp.concatenate(parts), head, *tails)


def sample(
    settings: Settings, model: LinearGaussian, y: Rows, n: int, key: PRNGKeyArray
) -> tuple[Float[Array, "n T d"], Int[Array, ""]]:
    """Perturb the prior mean and every offset by its own noise; the smoothed mean is then a draw.

    Unlike correcting a simulated path, this never forms a path that wanders far from the data.
    All draws share one covariance recursion.
    """

    def draw(key: PRNGKeyArray) -> Smoothed:
        first, pushes, noises = model._disturbances(len(y), key)
        perturbed = replace(
            model, initial_mean=first, transition_offset=pushes, observation_offset=noises
        )
        return smooth(settings, lay_out(perturbed), y, Save(moments="mean"))

    draws = jax.vmap(draw)(jax.random.split(key, n))
    status = first_failure(
        (jnp.isneginf(draws.log_likelihood[0]), Status.IMPOSSIBLE_OBSERVATION),
        (draws.undetermined[0], Status.UNDETERMINED),
    )
    return draws.rows["mean"], status


def _moments(view: _View, evidence: Evidence, W: Array | None) -> tuple[Array, Array, Array]:
    """m + P r, P, and P - P N P."""
    r, N, P = evidence.r, evidence.N, view.cov
    if W is not None:
        r, N = dense(r), dense(N)
    prior = P if W is None else P @ W.T
    cov = operands.symmetric(prior - operands.product(operands.product(P, N), P.T))
    return dense(view.mean + P @ r), dense(prior), dense(cov)


def _add_factor(
    mean: Array, cov: Array, view: _View, latent: backward.Latent
) -> tuple[Array, Array, Float[Array, "k c"]]:
    B = view.columns
    assert B is not None
    cov = operands.symmetric(cov + (B @ latent.cov - 2 * dense(view.cov) @ latent.cross) @ B.T)
    return mean + B @ latent.mean, cov, linalg.flushed_product(B, latent.unknown)


def _is_imprecise(
    P: Float[Array, "k d"], peak: Float[Array, " d"], prior: Array, cov: Array
) -> Bool[Array, ""]:
    """Whether rounding in N, magnified by P on both sides, matters in P - P N P.

    That happens deep inside long gaps, where P is far larger than the smoothed variance.
    """
    eps = linalg.epsilon(P)
    error = eps * (jnp.abs(P) * jnp.sqrt(peak)).sum(1) ** 2
    allowed = eps ** (1 / 3) * jnp.abs(linalg.diagonal(cov)) + 100 * eps * jnp.abs(
        linalg.diagonal(prior)
    )
    return jnp.any((error > allowed) & (linalg.diagonal(prior) > 0))
