"""The log-likelihood, with its score from the smoother (Koopman and Shephard 1992)."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg, loops
from jaxfilter.core.batching import if_any
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerRow
from jaxfilter.gaussian import backward, filtering, initial, passes, steady
from jaxfilter.gaussian.backward import Forward, Visit, expected_outer
from jaxfilter.gaussian.information import Innovations, Sums, least_squares
from jaxfilter.gaussian.initial import Start
from jaxfilter.gaussian.passes import Covariance, Options
from jaxfilter.gaussian.recursions import Columns
from jaxfilter.gaussian.system import Steps, System, times

_OF_STEPS = "F", "c", "G", "Q", "H", "R", "y"
_OF_START = "mean", "cov", "columns"


def sums(system: System, steps: Steps, options: Options) -> Sums:
    """These have no derivative."""
    return _sums(options, initial.diffuse_columns(system), steps, initial.split(system))


def log_likelihood(system: System, steps: Steps, options: Options) -> Float[Array, ""]:
    return _log_likelihood(options, initial.diffuse_columns(system), steps, initial.split(system))


def of_first_steps(
    system: System, steps: Steps, counted: Bool[Array, "T n"], concentrate: bool
) -> Float[Array, ""]:
    """The log-likelihood of the `counted` observations, which must be the first of `steps`.

    Its derivative is JAX's own, which sums over a batch before it goes back through covariances
    that the batch shares. The score would need them for each length.
    """
    start, diffuse, steps = initial.split(system), initial.diffuse_columns(system), steps.prepared()
    gains = passes.covariances(steps, Covariance(start.cov, None))[1]
    (last,), errors, _ = passes.means(steps, gains, (start.mean,))
    precisions = jnp.where(counted, gains.precision, 0)

    def summed(start: Start) -> Sums:
        if start.columns is None:
            return Sums.of(Innovations.plain(errors[0], precisions))
        both = errors + passes.means(steps, gains, (start.columns,), data=False)[1]
        return if_any(
            (counted != steps.observed.rows).any(),
            lambda: least_squares(diffuse, both, precisions, tall=True)[1],
            lambda: least_squares(diffuse, both, gains.precision, tall=True)[1],
        )

    impossible = counted & passes.impossible(steps, gains, errors, start.mean, last)
    total = initial.narrow_if_possible(start, diffuse, summed)
    return passes.ruled_out(total, impossible.any()).log_likelihood(concentrate)


def _sums(options: Options, diffuse: tuple[bool, ...], steps: Steps, start: Start) -> Sums:
    return steady.sums(steps, filtering.begin(start, diffuse, options), start.leverage, options)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@linalg.full_precision
def _log_likelihood(options: Options, diffuse: Any, steps: Steps, start: Start) -> Array:
    return _sums(options, diffuse, steps, start).log_likelihood(options.concentrate)


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
@linalg.full_precision
def _log_likelihood_jvp(options: Options, diffuse: Any, primals: Any, tangents: Any) -> Any:
    (steps, start), (steps_dot, start_dot) = primals, tangents
    dots = {name: getattr(steps_dot, name) for name in _OF_STEPS}
    dots |= {name: getattr(start_dot, name) for name in _OF_START}
    leaves = {name: leaf for name, dot in dots.items() for leaf in jax.tree.leaves(dot)}
    moving = {name: dot for name, dot in leaves.items() if not isinstance(dot, SymbolicZero)}
    # A burn-in divides by the likelihood of the first steps.
    parts = [
        steps,
        *[loops.window(steps, 0, min(options.burn_in, len(steps)))] * bool(options.burn_in),
    ]

    def keep(step: Steps, before: Any, after: Any) -> Any:
        return before if "F" in moving else None, after if "H" in moving else None

    def value_and_scores(own: Start) -> tuple[Array, list[dict[str, Array]]]:
        runs = [backward.forward(part, own, diffuse, options, keep) for part in parts]
        total = functools.reduce(lambda a, b: a.plus(b, -1), (run.sums for run in runs))
        unit = lax.rsqrt(total.scale()) if options.concentrate else None
        scores = [
            _score(*pair, start, moving, unit, options) for pair in zip(parts, runs, strict=True)
        ]
        return total.log_likelihood(options.concentrate), scores

    value, scores = initial.narrow_if_possible(start, diffuse, value_and_scores)
    change = jnp.zeros_like(value)
    for sign, score in zip((1, -1), scores, strict=False):
        change += sign * sum((x * moving[name][: len(x)]).sum() for name, x in score.items())
    return value, change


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
    summed = [name for name in names if not isinstance(getattr(steps, name), PerRow)]

    def visit(now: Visit) -> tuple[dict[str, Array], dict[str, Array]]:
        terms = {name: _TERMS[name](now, given) for name in names}
        terms |= {name: scaled(terms[name]) for name in ("c", "y") if name in terms}
        return {name: terms.pop(name) for name in summed}, terms

    def block(steps: Steps, record: Any, carry: Any) -> Any:
        return backward.walk_back(steps, record, carry, given, visit, options.parallel)

    zeros = {name: jnp.zeros_like(*jax.tree.leaves(getattr(steps, name))) for name in summed}
    ((r, N), totals), rows = ahead.revisit(block, (backward.no_evidence(ahead.last), zeros))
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
        (gain, precision), NK = row
        return P + gain[:, None] * gain * linalg.reciprocal(precision, precision > 0), NK @ P - gain

    return expected_outer(u, smoothed) + loops.each(undo, P, (now.record.gains, NK), True)[1]


def _squares(groups: Columns) -> Array:
    return sum((x**2).sum(1) for x in groups)


_TERMS = {
    "F": _transition,
    "c": lambda now, _: now.predicted.r[0][:, 0],
    "G": _noise_loading,
    "Q": _transition_cov,
    "H": _observation,
    "R": lambda now, _: (_squares(now.disturbances.u) - now.disturbances.D) / 2,
    "y": lambda now, _: -now.disturbances.u[0][:, 0],
}
