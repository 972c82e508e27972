"""Smoothed means and covariances (Durbin and Koopman 2012, §4.4 and §5.7)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any, vectorised
from jaxfilter.backend.derivatives import with_derivative_of
from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import PerStep
from jaxfilter.core.results import Save
from jaxfilter.gaussian import backward, initial, passes, square_root
from jaxfilter.gaussian.backward import Forward, Record, Visit
from jaxfilter.gaussian.information import with_unknown
from jaxfilter.gaussian.initial import Start
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.recursions import Backward
from jaxfilter.gaussian.square_root import Whitened
from jaxfilter.gaussian.system import Steps, System


class Smoothed(NamedTuple):
    fields: dict[str, Any]  # as `Save.fields` gives them
    log_likelihood: Float[Array, ""]
    imprecise: Bool[Array, ""]
    undetermined: Bool[Array, ""]


def smooth(system: System, steps: Steps, options: Options, save: Save) -> Smoothed:
    """The square-root form has no derivative."""
    start, diffuse = initial.split(system, smoothing=True), initial.diffuse_columns(system)
    way = _by_factors if options.square_root else _by_covariances

    def run(start: Start) -> Any:
        return way(steps, start, diffuse, options, save.needs)

    moments, *rest = (
        run(start) if options.square_root else initial.narrow_if_possible(start, diffuse, run)
    )
    return Smoothed(save.fields(*moments), *rest)


def by_factors_if(needed: Any, plain: Smoothed, run: Callable[..., Any], *arrays: Any) -> Smoothed:
    """`run(options, *arrays)` in the square-root form if `needed`, with `plain`'s derivative."""
    if needed is False:
        return plain

    def by_factors() -> Smoothed:
        precise = functools.partial(run, Options(square_root=True))
        return vectorised(precise, *lax.stop_gradient(arrays))

    return with_derivative_of(if_any(needed, by_factors, lambda: lax.stop_gradient(plain)), plain)


def _by_covariances(
    steps: Steps, start: Start, diffuse: tuple[bool, ...], options: Options, save: str
) -> tuple[Any, ...]:
    ahead, spread = (
        backward.forward(steps, start, diffuse, options, passes.filtered),
        save != "mean",
    )

    def given(groups: Any) -> Any:
        return ahead.given(groups, spread)

    def visit(now: Visit) -> tuple[None, Any]:
        """m + P r, and P - P N P, to which the error of δ̂ adds."""
        P, (r, N), W = now.record.covs, now.filtered, now.step.readout
        mean, *loadings = (m + P @ one for m, one in zip(given(now.record.means), r, strict=True))
        prior = linalg.diagonal(P) if W is None else (P * W).sum(1)
        if N is None:
            return None, (mean[:, 0], None, prior, None)
        own = prior if save == "var" else P if W is None else P @ W.T
        # P is its own transpose, and a product with a transpose is slow on a CPU.
        removed = P @ N @ P if save == "cov" and W is None else _gram(P @ N, P, save)
        cov = sum((_gram(x, x, save) for x in loadings), own - removed)
        return None, (mean[:, 0], cov, prior, linalg.diagonal(N))

    def block(steps: Steps, record: Record, carry: Any) -> tuple[Any, Any]:
        def walk(later: Backward) -> Any:
            return backward.walk_back(steps, record, (later, None), given, visit, options.parallel)

        later, peak, imprecise, undetermined = carry
        (earlier, _), (mean, cov, prior, N) = walk(later)
        if steps.shared and spread:
            # Once the batch's means have a loop of their own, that of N can be one kernel.
            # Nothing then reads the first walk's means, so JAX drops them from it.
            (apart, _), (mean, *_) = walk(later._replace(N=None))
            earlier = earlier._replace(r=apart.r)
        if spread:
            peak = jnp.maximum(peak, lax.stop_gradient(N).max(0))
            imprecise |= _is_imprecise(record.covs, peak, prior, cov)
        cov, unknown = _marked(ahead, diffuse, record, prior, cov)
        return (earlier, peak, imprecise, undetermined | unknown), (mean, cov)

    no, peak = jnp.array(False), jnp.zeros_like(start.mean[:, 0])
    last = backward.terminal(given(ahead.last), spread)
    (_, _, *flags), rows = ahead.revisit(block, (last, peak, no, no))
    return rows, ahead.sums.log_likelihood(), *flags


def _by_factors(
    steps: Steps, start: Start, diffuse: tuple[bool, ...], options: Options, save: str
) -> tuple[Any, ...]:
    ahead = backward.forward(steps, start, diffuse, options, passes.filtered, factors=True)
    spread = save != "mean"

    def undo(later: Whitened, record: Record, _: Array) -> tuple[Whitened, Any]:
        B, means = record.covs, ahead.given(record.means, spread)
        mean, *loadings = (m + B @ z for m, z in zip(means, later.mean, strict=True))
        root = None if later.factor is None else jnp.hstack([B @ later.factor, *loadings])
        cov = None if root is None else _gram(root, root, save)
        errors = ahead.given(record.errors, spread)
        earlier = square_root.undo_step(record.gains, record.rotations, errors, later)
        return earlier, (mean[:, 0], cov, (B**2).sum(1))

    def block(steps: Steps, record: Record, carry: Any) -> tuple[Any, Any]:
        later, rows = loops.scan(undo, carry[0], PerStep(record), len(steps), reverse=True)
        cov, unknown = _marked(ahead, diffuse, record, rows[2], rows[1])
        return (later, carry[1] | unknown), (rows[0], cov)

    zeros = tuple(map(jnp.zeros_like, ahead.given(ahead.last, spread)))
    last = Whitened(zeros, jnp.eye(len(start.cov), dtype=start.cov.dtype) if spread else None)
    (_, undetermined), rows = ahead.revisit(block, (last, jnp.array(False)))
    return rows, ahead.sums.log_likelihood(), jnp.array(False), undetermined


def _gram(a: Float[Array, "k c"], b: Float[Array, "k c"], save: str) -> Array:
    return a @ b.T if save == "cov" else (a * b).sum(1)


def _marked(
    ahead: Forward, diffuse: tuple[bool, ...], record: Record, prior: Array, cov: Array | None
) -> tuple[Array | None, Bool[Array, ""]]:
    """`cov`, infinite for the states that the data never determine, and whether there are any."""
    found, no = ahead.found, jnp.array(False)
    if found is None or not any(diffuse):
        return cov, no

    def mark() -> tuple[Array | None, Array]:
        each = jax.vmap(with_unknown, (0, 0, 0, None))
        marked = each(prior if cov is None else cov, record.means[1], prior, found)
        return None if cov is None else marked, jnp.isinf(marked).any()

    return if_any((found.unknown != 0).any(), mark, lambda: (cov, no))


def _is_imprecise(
    P: Float[Array, "T k d"], peak: Float[Array, " d"], prior: Float[Array, "T k"], cov: Array
) -> Bool[Array, ""]:
    """Whether rounding in N, magnified by P on both sides, matters in P - P N P.

    That happens deep inside long gaps, where P is far larger than the smoothed variance.
    """
    eps, variances = linalg.epsilon(P), cov if cov.ndim == 2 else linalg.diagonal(cov)
    error = eps * (jnp.abs(P) @ jnp.sqrt(peak)) ** 2
    allowed = eps ** (1 / 3) * jnp.abs(variances) + 100 * eps * prior
    return ((error > allowed) & (prior > 0)).any()
