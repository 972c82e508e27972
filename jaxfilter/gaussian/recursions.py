"""Predict, update and the backward step, one scalar observation at a time.

Durbin and Koopman (2012), §4.3, §4.4 and §6.4. The covariances never see the data. The means are
linear in them, so one recursion moves the mean and any further columns beside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg
from jaxfilter.core.loops import each
from jaxfilter.core.pytree import replace
from jaxfilter.gaussian.system import Steps

# Groups of columns. They stay apart since a batch may share some, and not others.
Columns = tuple[Float[Array, "d c"], ...]
Errors = tuple[Float[Array, "n c"], ...]


class Joint(NamedTuple):
    """A step's n updates as one, for a batch of means. Transposes are stored, as that is faster."""

    unmixing: Float[Array, "n n"]  # from the errors of the predicted mean to the innovations
    unmixing_transposed: Float[Array, "n n"]
    gain: Float[Array, "d n"]  # on those same errors
    pull: Float[Array, "d n"]  # Hᵀ times the transposed unmixing


class Gains(NamedTuple):
    """K and 1 / S. Both are 0 for an observation that is missing, or was certain."""

    gain: Float[Array, "*n d"]
    precision: Float[Array, "*n"]
    joint: Joint | None = None


class Backward(NamedTuple):
    """What later observations say of the state: x̂ = m + P r, and V = P - P N P."""

    r: Columns
    N: Float[Array, "d d"] | None


class Disturbances(NamedTuple):
    """An observation's smoothed noise is R u, with variance R - R² D."""

    u: Errors
    D: Float[Array, " n"] | None
    NK: Float[Array, "n d"] | None


def predict(step: Steps, P: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """P ← F P Fᵀ + G Q Gᵀ."""
    return step.moves.F.sandwich(P) + step.state_noise


def update(step: Steps, P: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Gains]:
    return each(lambda P, row: _update(P, *row), P, (step.H, step.R, step.observed))


def _update(
    P: Float[Array, "d d"], h: Float[Array, " d"], R: Float[Array, ""], observed: Bool[Array, ""]
) -> tuple[Float[Array, "d d"], Gains]:
    """S = h·P h + R,  K = P h / S,  and P by Joseph's form."""
    shared, before = h @ P, linalg.diagonal(P)
    own, exact = h @ shared, observed & (R == 0)
    rounding = 100 * linalg.epsilon(P) * before * exact
    precision = precision_of(own + R, observed & ~(exact & (own <= h**2 @ rounding)))
    gain = shared * precision
    P = joseph(P, gain, R, shared, lambda half: half @ h)
    # What an observation without noise has determined must come out as exactly known.
    known = before - gain * shared < rounding
    return linalg.zeroed(P, exact & (known[:, None] | known)), Gains(gain, precision)


def joseph(P: Array, gain: Array, R: Array, hP: Array, times_h: Callable[[Array], Array]) -> Array:
    """(I - K hᵀ) P (I - K hᵀ)ᵀ + K R Kᵀ for any gain. Further axes, at the end, are a batch.

    It is taken one side at a time, which keeps R's digits when P is far larger, and damps the
    asymmetry that rounding leaves.
    """
    half = P - outer(gain, hP)
    return half - outer(times_h(half) - gain * R, gain)


def precision_of(variance: Float[Array, ""], informative: Bool[Array, ""]) -> Float[Array, ""]:
    """1 / S, or 0. It is NaN if rounding has made S negative."""
    return linalg.reciprocal(jnp.where(variance < 0, jnp.nan, variance), informative)


def predict_means(step: Steps, means: Columns, data: bool = True) -> Columns:
    """m ← F m + c. Only the first group meets c and y, and only with `data`."""
    offset = step.c[:, None] if data and step.c is not None else None
    return _plus_first(tuple(step.moves.F @ m for m in means), offset)


def update_means(
    step: Steps, gains: Gains, means: Columns, data: bool = True
) -> tuple[Columns, Errors]:
    """v = y - h·m,  m ← m + K v."""

    def one(means: Columns, row: Any) -> tuple[Columns, Errors]:
        h, y, gain = row
        errors = _plus_first(tuple(-(h @ m) for m in means), y)
        return tuple(m + outer(gain, v) for m, v in zip(means, errors, strict=True)), errors

    if gains.joint is None:
        return each(one, means, (step.H, step.y if data else None, gains.gain))
    errors = _plus_first(tuple(-(step.H @ m) for m in means), step.y[:, None] if data else None)
    means = tuple(m + gains.joint.gain @ v for m, v in zip(means, errors, strict=True))
    return means, tuple(gains.joint.unmixing @ v for v in errors)


def joined(step: Steps, gains: Gains) -> Gains:
    """The updates are linear in the errors, so they are run once on a unit error in each output."""
    units = replace(step, y=jnp.eye(len(step.H), dtype=step.H.dtype))
    (gain,), (unmixing,) = update_means(units, gains, (jnp.zeros_like(step.H.T),))
    return gains._replace(joint=Joint(unmixing, unmixing.T, gain, (unmixing @ step.H).T))


def covariance_step(step: Steps, P: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Gains]:
    return update(step, predict(step, P))


def mean_step(
    step: Steps, gains: Gains, means: Columns, data: bool = True
) -> tuple[Columns, Errors]:
    return update_means(step, gains, predict_means(step, means, data), data)


def undo_updates(
    step: Steps, gains: Gains, errors: Errors, later: Backward
) -> tuple[Backward, Disturbances]:
    """r ← h v / S + Lᵀ r,  N ← h hᵀ / S + Lᵀ N L,  with L = I - K hᵀ."""

    def undo(later: Backward, row: Any) -> tuple[Backward, Disturbances]:
        (r, N), (h, (gain, precision), errors) = later, row
        u = tuple(v * precision - gain @ one for v, one in zip(errors, r, strict=True))
        r = tuple(one + outer(h, part) for one, part in zip(r, u, strict=True))
        if N is None:
            return Backward(r, None), Disturbances(u, None, None)
        NK = N @ gain
        half = N - outer(NK, h)
        N = half - outer(h, gain @ half - h * precision)
        return Backward(r, N), Disturbances(u, precision + gain @ NK, NK)

    gain, precision, joint = gains
    if joint is None:
        return each(undo, later, (step.H, (gain, precision), errors), reverse=True)
    pairs = zip(errors, later.r, strict=True)
    mixed = [v * precision[:, None] - gain @ r for v, r in pairs]
    u = tuple(joint.unmixing_transposed @ one for one in mixed)
    r = tuple(one + joint.pull @ part for one, part in zip(later.r, mixed, strict=True))
    (_, N), rest = each(undo, later._replace(r=()), (step.H, (gain, precision), ()), reverse=True)
    return Backward(r, N), rest._replace(u=u)


def undo_predict(step: Steps, later: Backward) -> Backward:
    """r ← Fᵀ r,  N ← Fᵀ N F."""
    back = step.moves.F_transposed
    N = None if later.N is None else back.sandwich(later.N)
    return Backward(tuple(back @ r for r in later.r), N)


def outer(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, "m n"]:
    return a[:, None] * b


def _plus_first(groups: tuple[Array, ...], term: Array | None) -> tuple[Array, ...]:
    return groups if term is None else (groups[0] + term, *groups[1:])
