"""The recursions on a factor of the covariance, P = B Bᵀ, which lose half as many digits.

The state is m + B z with z ~ N(0, I). Each step rewrites z, and the smoother undoes that. These
give values only: a factor has no derivative where P is singular, so callers take that of P.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.core import linalg
from jaxfilter.core.diagonal import dense
from jaxfilter.core.loops import each
from jaxfilter.core.reflections import compressing_rotation
from jaxfilter.gaussian.recursions import Columns, Errors, Gains, outer, precision_of
from jaxfilter.gaussian.system import Steps


class Rotations(NamedTuple):
    mixing: Float[Array, "d d+k"]  # the last step's z, from the predicted z and unseen noise
    loadings: Float[Array, "n d"]  # a = Bᵀh
    shrinks: Float[Array, " n"]  # √(R / S), by which Potter's update scales z along a


class Whitened(NamedTuple):
    """z given all observations: its mean, and a factor of its covariance."""

    mean: Columns
    factor: Float[Array, "d d"] | None


def compressed(wide: Float[Array, "d c"]) -> Float[Array, "d d"]:
    """A square factor of `wide` `wide`ᵀ."""
    return wide @ compressing_rotation(wide)[:, : len(wide)]


def factor_step(step: Steps, B: Float[Array, "d d"]) -> tuple[Array, tuple[Gains, Rotations]]:
    noise = linalg.factor(dense(step.Q))
    wide = jnp.hstack([step.moves.F @ B, noise if step.G is None else step.G @ noise])
    rotation = compressing_rotation(wide)
    rows = step.H, step.R, step.observed
    B, (gains, *rest) = each(lambda B, row: _update(B, *row), wide @ rotation[:, : len(B)], rows)
    return B, (gains, Rotations(rotation[: len(B)], *rest))


def undo_step(gains: Gains, rotations: Rotations, errors: Errors, later: Whitened) -> Whitened:
    def undo(later: Whitened, row: Any) -> tuple[Whitened, None]:
        a, shrink, precision, errors = row
        along = a * linalg.reciprocal(a @ a, a @ a > 0)

        def shrunk(z: Array) -> Array:
            once = z - outer(a, (a @ z) * precision / (1 + shrink))
            return once - outer(along * (precision > 0), a @ once - shrink * (a @ z))

        pairs = zip(later.mean, errors, strict=True)
        mean = tuple(shrunk(z) + outer(a, v * precision) for z, v in pairs)
        return Whitened(mean, None if later.factor is None else shrunk(later.factor)), None

    rows = rotations.loadings, rotations.shrinks, gains.precision, errors
    mean, C = each(undo, later, rows, reverse=True)[0]
    kept, unseen = jnp.split(rotations.mixing, [len(rotations.mixing)], 1)
    C = None if C is None else compressed(jnp.hstack([kept @ C, unseen]))
    return Whitened(tuple(kept @ z for z in mean), C)


def potter_update(B: Array, a: Array, R: ArrayLike, precision: Array) -> tuple[Array, Array, Array]:
    """The new factor, the gain and √(R / S), given a = Bᵀh and 1 / S."""
    gain, shrink = B @ a * precision, jnp.sqrt(R * precision)
    return B - outer(gain, a / (1 + shrink)), gain, shrink


def _update(B: Array, h: Array, R: Array, observed: Bool[Array, ""]) -> tuple[Array, Any]:
    """Potter's update. The new Bᵀh is known, so what rounding leaves of it is taken out again."""
    a, exact = h @ B, observed & (R == 0)
    rounding = linalg.cancellation(B) ** 2 * (B**2).sum(1) * exact
    precision = precision_of(a @ a + R, observed & ~(exact & (a @ a <= h**2 @ rounding)))
    B, gain, shrink = potter_update(B, a, R, precision)
    B -= outer(gain, h @ B - shrink * a)
    B = jnp.where(((B**2).sum(1) < rounding)[:, None], 0, B)
    return B, (Gains(gain, precision), a, shrink)
