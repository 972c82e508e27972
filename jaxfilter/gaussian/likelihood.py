"""The log-likelihood, with its score from the smoother (Koopman and Shephard 1992)."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfilter.backend.batching import if_any, vectorised
from jaxfilter.backend.derivatives import rebuilt
from jaxfilter.backend.sharing import Observed, until_last
from jaxfilter.backend.tracing import full_precision
from jaxfilter.backend.variants import with_variant
from jaxfilter.core import linalg, loops
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Data
from jaxfilter.gaussian import backward, blocked, filtering, initial, passes, steady
from jaxfilter.gaussian.backward import Forward, Visit, expected_outer
from jaxfilter.gaussian.collapse import collapsed_if_possible
from jaxfilter.gaussian.information import Innovations, Sums, least_squares
from jaxfilter.gaussian.initial import Start
from jaxfilter.gaussian.passes import Covariance, Options
from jaxfilter.gaussian.recursions import Columns, mean_step
from jaxfilter.gaussian.system import Steps, System, times, unpadded, without_padding

_OF_STEPS = "F", "c", "G", "Q", "H", "R", "y"


def plain_sums(system: System, y: Data, observed: Any = None, *, options: Options) -> Sums:
    """By the shortest program, with no steady state and no collapse. It has a derivative."""
    return _forward(*_laid_out(system, y, observed), options, passes.nothing)[0]


def _laid_out(system: System, y: Data, observed: Any = None) -> tuple[Steps, Start, Any]:
    system, steps = unpadded(system, y, observed)
    return steps, initial.split(system), initial.diffuse_columns(system)


def _forward(
    steps: Steps, start: Start, diffuse: tuple[bool, ...], options: Options, keep: passes.Keep
) -> tuple[Sums, list[tuple[Steps, Forward]]]:
    """The sums, and the runs that give them. A burn-in divides by a second run's likelihood."""
    parts = (
        [steps, loops.window(steps, 0, min(options.burn_in, len(steps)))]
        if options.burn_in
        else [steps]
    )
    runs = [(part, backward.forward(part, start, diffuse, options, keep)) for part in parts]
    return functools.reduce(lambda a, b: a.plus(b, -1), (run.sums for _, run in runs)), runs


def _sums(system: System, y: Data, observed: Observed, options: Options) -> Sums:
    """By the fastest way, which has no derivative."""
    steps, start, diffuse = _laid_out(system, y, observed)

    def of(steps: Steps, start: Start, size: int = filtering.BLOCK) -> Sums:
        belief = filtering.begin(start, diffuse, options)
        return steady.sums(steps, belief, start.leverage, options, size)

    span = blocked.span(steps.prepared())
    if not span or options.burn_in or options.square_root or options.parallel:
        return of(steps, start)
    long, long_start, unsound = blocked.lifted(steps.prepared(), start)
    size = max(filtering.BLOCK // span, 2)
    return if_any(unsound, lambda: of(steps, start), lambda: of(long, long_start, size))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@full_precision
def log_likelihood(system: System, y: Data, observed: Observed, options: Options) -> Array:
    def of(system: System, y: Data, observed: Observed, rest: Any = 0) -> Array:
        # A GPU gains nothing from steps that a branch can skip.
        fast, plain = (functools.partial(way, options=options) for way in (_sums, plain_sums))
        sums = with_variant(fast, plain, system, y, observed)
        return sums.log_likelihood(options.concentrate) + rest

    # Collapsing compiles both ways, which is too long a wait for a derivative.
    run = functools.partial(collapsed_if_possible, of) if options == Options() else of
    return run(system, y, observed)


def of_first_steps(system: System, y: Data, observed: Observed) -> Float[Array, ""]:
    """The log-likelihood of a `y` that has the gaps of `observed` until it ends, maybe sooner.

    Its derivative is JAX's own, which sums over a batch before it goes back through covariances
    that the batch shares. The score would need them for each length.
    """
    counted = ~jnp.isnan(y)
    c, d = without_padding((system.c, system.d), until_last(counted))
    steps, start, diffuse = _laid_out(replace(system, c=c, d=d), jnp.where(counted, y, 0), observed)
    steps = steps.prepared()
    gains = passes.covariances(steps, Covariance(start.cov, None))[1]

    # A derivative then stores each member's mean alone, and not its errors too.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(mean: Columns, row: Any) -> tuple[Columns, Sums]:
        after, (errors,) = mean_step(row[0], row[1], mean)
        return row[0].held(after, mean), Sums.of(Innovations.plain(errors, row[1].precision))

    each = passes.sweep(step, (start.mean,), (steps, PerStep(gains)), len(steps))[1]
    usual = Sums(*(jnp.where(counted.any(1), term, 0).sum() for term in each))

    # Without checkpoints, a side that is not taken would still fill its residuals with zeros.
    @jax.checkpoint
    def in_full() -> Sums:
        first = (start.mean,) if start.columns is None else (start.mean, start.columns)
        last, errors, _ = passes.means(steps, gains, first)
        impossible = counted & passes.impossible(steps, gains, errors, start.mean, last[0])
        if start.columns is None:
            return passes.ruled_out(usual, impossible.any())

        @jax.checkpoint
        def solve(errors: Columns, precisions: Array) -> Sums:
            return least_squares(diffuse, errors, precisions, tall=True)[1]

        sums = if_any(
            (counted != steps.observed.rows).any(),
            lambda: jax.checkpoint(functools.partial(vectorised, solve))(
                errors, jnp.where(counted, gains.precision, 0)
            ),
            lambda: solve(errors, gains.precision),
        )
        return passes.ruled_out(sums, impossible.any())

    certain = (steps.observed.rows & (gains.precision == 0)).any()
    return if_any(any(diffuse) or start.is_wide | certain, in_full, lambda: usual).log_likelihood()


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
@full_precision
def _log_likelihood_jvp(options: Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals)
    dots = dict(enumerate(jax.tree.leaves(tangents)))
    dots = {at: dot for at, dot in dots.items() if not isinstance(dot, SymbolicZero)}
    wanted = _reached(*tangents[:2])

    def laid_out(moving: dict[int, Array]) -> tuple[Any, Any]:
        steps, start, _ = _laid_out(*rebuilt(structure, leaves, moving))
        arrays = vars(steps) | start._asdict()
        return {n: x for n in wanted for x in jax.tree.leaves(arrays[n])}, (steps, start)

    moving = {at: leaves[at] for at in dots}
    arrays, pull_back, (steps, start) = jax.vjp(laid_out, moving, has_aux=True)
    value, score = _value_and_score(
        steps, start, initial.diffuse_columns(primals[0]), arrays, options
    )
    (gradient,) = pull_back(score)
    # A missing value has no derivative, even a NaN one.
    changes = (
        (gradient[at] * jnp.where(jnp.isnan(leaves[at]), 0, dot)).sum() for at, dot in dots.items()
    )
    return value, sum(changes, jnp.zeros_like(value))


def _reached(system_dot: System, y_dot: Any) -> list[str]:
    """The fields of `Steps` and `Start` that these tangents move."""
    correlated = not isinstance(getattr(system_dot.R, "rows", system_dot.R), Diagonal)
    fields = {"d": ["y"], "initial_mean": ["mean"], "initial_cov": ["cov", "columns"]}
    fields |= {"R": ["R", "H", "y"]} if correlated else {}
    dots = vars(system_dot) | {"y": y_dot}
    arrays = (
        n
        for n in (*_OF_STEPS, *fields)
        for x in jax.tree.leaves(dots[n])
        if not isinstance(x, SymbolicZero)
    )
    return sorted({field for name in arrays for field in fields.get(name, [name])})


def _value_and_score(
    steps: Steps, start: Start, diffuse: tuple[bool, ...], wanted: Collection[str], options: Options
) -> tuple[Array, dict[str, Array]]:
    def keep(step: Steps, before: Any, after: Any) -> Any:
        return before if "F" in wanted else None, after if "H" in wanted else None

    def run(own: Start) -> tuple[Array, dict[str, Array]]:
        total, runs = _forward(steps, own, diffuse, options, keep)
        unit = lax.rsqrt(total.scale()) if options.concentrate else None
        score, *burnt = (_score(*run, start, wanted, unit, options) for run in runs)
        for name, x in burnt[0].items() if burnt else ():
            score[name] -= jnp.pad(x, [(0, len(score[name]) - len(x))] + [(0, 0)] * (x.ndim - 1))
        return total.log_likelihood(options.concentrate), score

    return initial.narrow_if_possible(start, diffuse, run)


def _score(
    steps: Steps,
    ahead: Forward,
    start: Start,
    wanted: Collection[str],
    unit: Array | None,
    options: Options,
) -> dict[str, Array]:
    """`unit` is 1 / σ if the scale is concentrated out. Means are then in units of σ."""

    def scaled(x: Array) -> Array:
        return x if unit is None else x * unit

    def given(groups: Columns) -> Columns:
        mean, *rest = ahead.given(groups)
        return scaled(mean), *rest

    names = [name for name in _OF_STEPS if name in wanted]
    summed = [name for name in names if not isinstance(getattr(steps, name), PerStep)]

    def visit(now: Visit) -> tuple[dict[str, Array], dict[str, Array]]:
        terms = {name: _TERMS[name](now, given) for name in names}
        terms |= {name: scaled(terms[name]) for name in ("c", "y") if name in terms}
        return {name: terms.pop(name) for name in summed}, terms

    def block(steps: Steps, record: Any, carry: Any) -> Any:
        return backward.walk_back(steps, record, carry, given, visit, options.parallel)

    zeros = {name: jnp.zeros_like(*jax.tree.leaves(getattr(steps, name))) for name in summed}
    ((r, N), totals), rows = ahead.revisit(block, (backward.terminal(ahead.last), zeros))
    first = {"mean": scaled(r[0]), "cov": (expected_outer(r, r) - N) / 2}
    if start.columns is not None:
        first["columns"] = jnp.zeros_like(start.columns)
    if ahead.found is not None:
        first["columns"] = expected_outer(r, (scaled(ahead.found.mean), ahead.found.root))
    return totals | rows | {name: score for name, score in first.items() if name in wanted}


def _transition(now: Visit, given: Any) -> Float[Array, "d d"]:
    """r x̂ᵀ - N F P, with x̂ and P those of the step before."""
    P, means, (r, N) = now.record.covs[0], given(now.record.means[0]), now.predicted
    smoothed = tuple(m + P @ one for m, one in zip(means, now.previous.r, strict=True))
    return expected_outer(r, smoothed) - N @ (now.step.moves.F @ P)


def _noise_loading(now: Visit, _: Any) -> Float[Array, "d k"]:
    """(r rᵀ - N) G Q."""
    (r, N), G = now.predicted, now.step.G
    return times(expected_outer(r, tuple(G.T @ one for one in r)) - N @ G, now.step.Q)


def _transition_cov(now: Visit, _: Any) -> Array:
    """Gᵀ (r rᵀ - N) G / 2."""
    (r, N), G = now.predicted, now.step.G
    assert N is not None
    r = r if G is None else tuple(G.T @ one for one in r)
    if not isinstance(now.step.Q, Diagonal):
        return (expected_outer(r, r) - (N if G is None else G.T @ N @ G)) / 2
    return (_squares(r) - (linalg.diagonal(N) if G is None else (G.T @ N * G.T).sum(1))) / 2


def _observation(now: Visit, given: Any) -> Float[Array, "n d"]:
    """u x̂ᵀ - K + P N K, with the P and N that follow each observation."""
    P, means, (u, _, NK) = now.record.covs[1], given(now.record.means[1]), now.disturbances
    smoothed = tuple(m + P @ r for m, r in zip(means, now.filtered.r, strict=True))

    def undo(P: Array, row: Any) -> tuple[Array, Array]:
        (gain, precision, _), NK = row
        return P + gain[:, None] * gain * linalg.reciprocal(precision, precision > 0), NK @ P - gain

    return expected_outer(u, smoothed) + loops.each(undo, P, (now.record.gains, NK), True)[1]


def _squares(groups: Columns) -> Array:
    return functools.reduce(jnp.add, ((x**2).sum(1) for x in groups))


_TERMS = {
    "F": _transition,
    "c": lambda now, _: now.predicted.r[0][:, 0],
    "G": _noise_loading,
    "Q": _transition_cov,
    "H": _observation,
    "R": lambda now, _: (_squares(now.disturbances.u) - now.disturbances.D) / 2,
    "y": lambda now, _: -now.disturbances.u[0][:, 0],
}
