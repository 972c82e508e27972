"""The log-likelihood, with its gradient from the disturbance smoother where that applies."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfilter.core import loops, operands
from jaxfilter.core.derivatives import jvp_of_moving
from jaxfilter.core.linalg import full_precision
from jaxfilter.core.loops import PerRow, Phases, Step
from jaxfilter.core.method import Rows
from jaxfilter.core.operands import Matrix, Vector, dense, outer
from jaxfilter.methods.kalman import backward, forward, opening, parallel, steady
from jaxfilter.methods.kalman.backward import Evidence, Record
from jaxfilter.methods.kalman.forward import Belief, Gaussian
from jaxfilter.methods.kalman.system import Components, System, lay_out, stacked
from jaxfilter.methods.kalman.tally import Tally
from jaxfilter.models.linear import LinearGaussian


class Settings(NamedTuple):
    burn_in: int
    concentrate: bool
    square_root: bool
    # False runs the plain step alone, which compiles sooner. It needs R > 0 and a moderate prior.
    opening: bool = True
    parallel: bool = False
    checkpoint: bool = False
    steady: bool = False  # stop updating a covariance that has settled


class Passed(NamedTuple):
    """What one row of the filter did."""

    inputs: Any
    before: Belief
    after: Belief
    innovations: Components
    details: opening.Details | None


def forward_pass(settings: Settings, keep: Callable[[Passed], Any]) -> Step | Phases:
    """The filter with carry `(belief, tally)` and inputs `(system, y, ...)`. Rows output `keep`."""

    def step(in_opening: bool, carry: tuple[Belief, Tally], inputs: Any, t: Array) -> Any:
        (belief, tally), (system, y, *_), details = carry, inputs, None
        if in_opening:
            belief, innovations, details = opening.advance(system, belief, y, settings.square_root)
        else:
            belief, innovations = forward.advance(system, belief, y)
        kept = keep(Passed(inputs, carry[0], belief, innovations, details))
        belief = belief if details is None else opening.close(belief, details.closes)
        return (belief, tally.add(innovations, not settings.burn_in or t >= settings.burn_in)), kept

    def stay(carry: tuple[Belief, Tally], inputs: Any) -> Array:
        return loops.any_in_batch(opening.in_opening(inputs[0], carry[0]))

    plain = functools.partial(step, False)
    return Phases(functools.partial(step, True), plain, stay) if settings.opening else plain


def first_carry(settings: Settings, system: System) -> tuple[Belief, Tally]:
    belief = (
        opening.begin(system, settings.square_root) if settings.opening else opening.skip(system)
    )
    return belief, Tally.empty(system.initial_mean.dtype)


def tally(settings: Settings, system: System, y: Rows) -> Tally:
    step: Any = forward_pass(settings, lambda *_: None)
    carry, inputs = first_carry(settings, system), (system, PerRow(y))
    if settings.parallel:
        return parallel.scan(step, carry, inputs, lambda row: row, 0, len(y))[0][1]
    if settings.steady and not settings.square_root and steady.applies(system, y):
        return steady.tally(step, carry, system, y, settings.burn_in)
    if settings.checkpoint:
        return loops.checkpointed_scan(step, carry, inputs, len(y))[1]
    return loops.scan(step, carry, inputs, len(y))[0][1]


def residuals(settings: Settings, system: System, y: Rows) -> Float[Array, "T n"]:
    """The standardised one-step errors, with 0 for a missing value."""
    step = forward_pass(settings, lambda row: forward.standardised(row.innovations))
    return loops.scan(step, first_carry(settings, system), (system, PerRow(y)), len(y))[1]


@full_precision
def _value(settings: Settings, model: LinearGaussian, y: Rows) -> Float[Array, ""]:
    return tally(settings, lay_out(model), y).log_likelihood(settings.concentrate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(settings: Settings, model: LinearGaussian, y: Rows) -> Float[Array, ""]:
    return _value(settings._replace(steady=settings.opening), model, y)


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
@full_precision
def _log_likelihood_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (model, y), (model_dot, y_dot) = primals, tangents
    dots = vars(model_dot) | {"y": y_dot}
    moving = {
        name
        for name, dot in dots.items()
        if hasattr(dot, "dtype") and not isinstance(dot, SymbolicZero)
    }
    correlated = model._zeros.observation_cov.mask.sum() > model.observation_size
    if "observation" in moving or correlated or settings.burn_in or settings.parallel:
        return jvp_of_moving(functools.partial(_value, settings), primals, tangents)
    value, score = _value_and_score(settings, model, y, moving)
    if "y" in moving:  # a missing value has no derivative, even a NaN one
        dots["y"] = jnp.where(jnp.isnan(y), 0, y_dot)
    change = jnp.zeros_like(value)
    for name in sorted(moving):
        dot = dots[name]
        if name not in ("initial_mean", "initial_cov", "y") and model._varies(name):
            dot = dot[: len(y)]
        if name == "observation_cov":
            dot = jnp.diagonal(dot, axis1=-2, axis2=-1)
        change += (score[name] * dot).sum()
    return value, change


def _value_and_score(
    settings: Settings, model: LinearGaussian, y: Rows, wanted: set[str]
) -> tuple[Array, dict[str, Array]]:
    """The score of everything but H (Koopman and Shephard 1992).

    It stores O(d) a row, or O(d²) if the score of F is wanted.
    """
    system = lay_out(model)
    # Gains can be huge only where several diffuse states are at first hard to tell apart.
    careful = settings.square_root or sum(model.diffuse) > 1 or "transition" in wanted

    def record(row: Passed) -> Record:
        lessons, in_opening = backward.lessons(row.innovations), row.details is not None and careful
        columns = opening.open_columns(row.before.factor) if in_opening else None
        view = (row.before.state, columns) if "transition" in wanted else None
        if not in_opening:
            return Record(lessons, view=view)
        return Record(lessons, row.details, jnp.array(True), view)

    def row_score(system: System, evidence: Evidence, noises: Any, scale: Array, view: Any) -> Any:
        noise, r, N = stacked(noises), evidence.r * (1 / scale), evidence.N
        surprise = outer(system.G_transposed @ r, evidence.r) - system.G_transposed @ N
        scores = {
            "transition": None if view is None else _transition_score(system, evidence, r, *view),
            "transition_offset": r,
            "transition_cov": operands.nearly_symmetric(system.G_transposed @ surprise.T * 0.5),
            "noise_loading": operands.product(system.Q, surprise).T,
            "observation_offset": noise.mean / scale,
            "observation_cov": (noise.mean**2 / scale - noise.precision) / 2,
            "y": -noise.mean / scale,
        }
        return {name: score for name, score in scores.items() if name in wanted}

    summed = {
        name for name in wanted - {"y", "initial_mean", "initial_cov"} if not model._varies(name)
    }

    def step_back(in_opening: bool) -> Step:
        def step(carry: Any, inputs: Any, t: Array) -> tuple[Any, Any]:
            (evidence, scale, sums), ((system, y), record) = carry, inputs
            details = record.details if in_opening else None
            evidence = evidence if details is None else backward.reopen(evidence, details)
            evidence, noises = backward.undo_readings(system, evidence, y, record, in_opening)
            evidence = backward.undo_fold(evidence, details)
            view = record.view and (record.view[0], record.view[1] if in_opening else None)
            scores = row_score(system, evidence, noises, scale, view)
            sums = {name: jax.tree.map(jnp.add, sums[name], scores.pop(name)) for name in sums}
            return (backward.undo_prediction(system, evidence, in_opening), scale, sums), scores

        return step

    def turn(carry: tuple[Belief, Tally]) -> Any:
        evidence, scale = backward.no_evidence(carry[0]), carry[1].scale(settings.concentrate)
        quiet = backward.Disturbance(*jnp.zeros((2, y.shape[1]), y.dtype))
        zeros = row_score(loops.at_row(system, 0), evidence, quiet, scale, (carry[0].state, None))
        return evidence, scale, {name: jax.tree.map(jnp.zeros_like, zeros[name]) for name in summed}

    (_, total), (evidence, scale, sums), rows = loops.there_and_back(
        forward_pass(settings, record),
        turn,
        backward.phases(step_back) if careful else step_back(False),
        first_carry(settings, system),
        (system, PerRow(y)),
        len(y),
        settings.checkpoint,
    )
    r, N = dense(evidence.r), dense(evidence.N)
    score = {name: dense(value) for name, value in (sums | rows).items()}
    score |= {"initial_mean": r / scale, "initial_cov": (jnp.outer(r, r) / scale - N) / 2}
    return total.log_likelihood(settings.concentrate), score


def _transition_score(
    system: System, evidence: Evidence, r: Vector, before: Gaussian, columns: Array | None
) -> Matrix:
    """r x̂ᵀ - N F P, with x̂ the smoothed state of the row before, and r divided by the scale."""
    spread = system.F @ before.cov
    smoothed = before.mean + operands.times(spread.T, evidence.r)
    score = outer(r, smoothed) - operands.product(evidence.N, spread)
    if columns is None:
        return score
    latent = evidence.latent
    return score + operands.square((jnp.outer(dense(r), latent.mean) - latent.cross) @ columns.T)
