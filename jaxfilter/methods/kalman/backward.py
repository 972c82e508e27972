"""The backward recursions that give smoothed states and the score (Durbin and Koopman 2012, §4.5).

r and N sum up what later rows say about the state: x̂ = m + P r and V = P - P N P. No covariance
is inverted. During the opening, the posterior of δ is carried beside them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg, loops, operands
from jaxfilter.core.loops import Phases, Step
from jaxfilter.core.operands import Matrix, Vector, addend, dense, nearly_symmetric, outer
from jaxfilter.methods.kalman.forward import Belief, Factor
from jaxfilter.methods.kalman.opening import Details, Fold, Rewrite
from jaxfilter.methods.kalman.system import Components, System, convert, each, each_rolled


class Lesson(NamedTuple):
    """The part of an `Innovation` that the backward pass needs."""

    gain: Vector
    weighted: Float[Array, ""]
    precision: Float[Array, ""]


class Record(NamedTuple):
    lessons: Components
    details: Details | None = None
    in_opening: Bool[Array, ""] | None = None
    view: Any = None  # whatever else the caller keeps


class Latent(NamedTuple):
    """δ given all rows."""

    mean: Float[Array, " c"]
    cov: Float[Array, "c c"]
    cross: Float[Array, "d c"]  # its covariance with ξ is -P cross
    unknown: Float[Array, "c c"]  # its loading on what stays diffuse to the end


class Evidence(NamedTuple):
    r: Vector
    N: Matrix
    latent: Latent
    last: Factor


class Disturbance(NamedTuple):
    """A reading's smoothed noise is R·mean, with variance R - R²·precision."""

    mean: Float[Array, ""]
    precision: Float[Array, ""]


def lessons(innovations: Components) -> Components:
    return convert(lambda new: Lesson(new.gain, new.weighted, new.precision), innovations)


def no_evidence(belief: Belief) -> Evidence:
    factor = belief.factor
    (size, slots), dtype = factor.columns.shape, factor.columns.dtype
    unknown = jnp.diag(factor.diffuse.astype(dtype))
    finite = jnp.eye(slots, dtype=dtype) - unknown
    latent = Latent(jnp.zeros(slots, dtype), finite, jnp.zeros_like(factor.columns), unknown)
    r, N = jnp.zeros(size, dtype), jnp.zeros((size, size), dtype)
    return Evidence(operands.vector(r), operands.covariance(N), latent, factor)


def phases(wrap: Callable[[bool], Step]) -> Phases:
    """The backward steps `wrap(in_opening)`, each run on the rows that its forward twin ran on."""

    def after_opening(carry: Any, inputs: tuple[Any, Record]) -> Bool[Array, ""]:
        return ~loops.any_in_batch(inputs[1].in_opening)

    return Phases(wrap(False), wrap(True), after_opening)


def reopen(evidence: Evidence, details: Details) -> Evidence:
    """Undo `opening.close`, in the row where it happened."""
    r, N, latent, (B, diffuse, _) = evidence
    cross = dense(N) @ B
    reopened = B.T @ dense(r), jnp.diag(~diffuse).astype(B.dtype) - B.T @ cross, cross
    pairs = zip(reopened, latent[:3], strict=True)
    mean, cov, cross = (jnp.where(details.closes, new, old) for new, old in pairs)
    return evidence._replace(latent=Latent(mean, cov, cross, latent.unknown))


def undo_readings(
    system: System, evidence: Evidence, y: Float[Array, " n"], record: Record, in_opening: bool
) -> tuple[Evidence, Components]:
    loadings = convert(lambda reading: reading.loading, system.readings(y))
    if not in_opening:
        items = convert(lambda *pair: pair, loadings, record.lessons)
        return each(_undo_update, evidence, items, reverse=True)
    assert record.details is not None
    loadings = convert(dense, loadings)
    items = convert(lambda *trio: trio, loadings, record.lessons, record.details.rewrites)
    return each_rolled(_undo_opening_update, evidence, items, reverse=True)


def undo_fold(evidence: Evidence, details: Details | None) -> Evidence:
    if details is None or details.fold is None:
        return evidence
    r, N, latent, _ = evidence
    return evidence._replace(latent=_unfold(latent, details.fold, dense(r), dense(N)))


def undo_prediction(system: System, evidence: Evidence, in_opening: bool) -> Evidence:
    """r ← Fᵀ r,  N ← Fᵀ N F."""
    r, N, latent, last = evidence
    if in_opening:
        latent = latent._replace(cross=dense(system.F_transposed) @ latent.cross)
    N = operands.symmetric(operands.sandwich(system.F_transposed, N, system.F))
    return Evidence(system.F_transposed @ r, N, latent, last)


def _absorb(evidence: Evidence, h: Vector, NK: Vector, noise: Disturbance) -> Evidence:
    """r ← h v/S + Lᵀ r,  N ← h hᵀ/S + Lᵀ N L,  with L = I - K hᵀ multiplied out."""
    h = addend(h)
    half = h * (noise.precision / 2) - NK
    N = nearly_symmetric(evidence.N + outer(half, h) + outer(h, half))
    return evidence._replace(r=evidence.r + h * noise.mean, N=N)


def _undo_update(evidence: Evidence, item: tuple[Vector, Lesson]) -> tuple[Evidence, Disturbance]:
    h, (gain, weighted, precision) = item
    NK = operands.times(evidence.N, gain)
    noise = Disturbance(
        weighted - operands.times(gain, evidence.r), precision + operands.times(gain, NK)
    )
    return _absorb(evidence, h, NK, noise), noise


def _undo_opening_update(
    evidence: Evidence, item: tuple[Vector, Lesson, Rewrite]
) -> tuple[Evidence, Disturbance]:
    loading, lesson, rewrite = item
    mirror, shift, T, error, own_gain, factor_gain, stray_cov, stray_var = rewrite
    r, N, (mean, cov, cross, unknown) = dense(evidence.r), dense(evidence.N), evidence.latent

    # Products with the gain, from its two parts.
    NK = N @ own_gain + cross @ factor_gain
    K_cross = own_gain @ cross + factor_gain - factor_gain @ cov
    noise = Disturbance(
        lesson.weighted - own_gain @ r - factor_gain @ mean,
        lesson.precision + own_gain @ NK + K_cross @ factor_gain,
    )

    def reflect(x: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        return x - jnp.tensordot(mirror, mirror @ x, 0)

    stray, mean = (T @ jnp.column_stack([stray_cov @ cross, mean])).T
    stray += shift * stray_var / 2
    mean += shift * (error - stray_cov @ r)
    cov = T @ (T @ cov).T + jnp.outer(shift, stray) + jnp.outer(stray, shift)
    cross = T @ (cross - jnp.outer(loading, K_cross)).T
    cross += jnp.outer(shift, loading * (1 + stray_cov @ NK) - N @ stray_cov)
    terms = jnp.abs(unknown) + jnp.outer(jnp.abs(mirror), jnp.abs(mirror) @ jnp.abs(unknown))
    latent = Latent(
        reflect(mean),
        reflect(reflect(cov).T),
        reflect(cross).T,
        linalg.flush(reflect(unknown), terms),
    )
    evidence = _absorb(evidence, operands.vector(loading), operands.vector(NK), noise)
    return evidence._replace(latent=latent), noise


def _unfold(latent: Latent, fold: Fold, r: Float[Array, " d"], N: Float[Array, "d d"]) -> Latent:
    mixing, stray = fold
    between = -stray.T @ latent.cross
    own = jnp.eye(stray.shape[1], dtype=r.dtype) - stray.T @ N @ stray
    return Latent(
        mixing @ jnp.concatenate([latent.mean, stray.T @ r]),
        mixing @ jnp.block([[latent.cov, between.T], [between, own]]) @ mixing.T,
        jnp.hstack([latent.cross, N @ stray]) @ mixing.T,
        latent.unknown,
    )
