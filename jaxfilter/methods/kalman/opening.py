"""The Kalman filter's first rows, where variances may be infinite, huge or zero.

The state is m + ξ + B δ, with ξ ~ N(0, P) and independent δ ~ N(0, I). The initial uncertainty is
in B, so that it is never added to, and later subtracted from, a P that is far smaller. A diffuse
state is a δ of infinite variance, and its limit is taken exactly. Each reading rewrites
δ = shift·v + T δ', as in Potter's square-root filter. When B is no longer large, B Bᵀ joins P,
and the plain step takes over. docs/kalman.md has the derivation.

The square-root filter is this step in every row, with the state noise folded into B as well.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg, operands
from jaxfilter.core.linalg import flush, reciprocal, root, zeroed
from jaxfilter.core.operands import dense
from jaxfilter.core.reflections import compressing_rotation, onto_largest
from jaxfilter.methods.kalman.forward import Belief, Factor, Gaussian, Innovation, predict
from jaxfilter.methods.kalman.system import Components, Reading, System, convert, each_rolled


class Shrink(NamedTuple):
    """T = I - left rightᵀ. Its diagonal entry on `axis` would cancel, and is given as `kept`."""

    left: Float[Array, " c"]
    right: Float[Array, " c"]
    axis: Bool[Array, " c"]
    kept: Float[Array, ""]

    @property
    def T(self) -> "Shrink":
        return self._replace(left=self.right, right=self.left)

    def __matmul__(self, x: Float[Array, "c k"]) -> Float[Array, "c k"]:
        left, right, axis, kept = self
        on_axis, elsewhere = axis @ x, (right * ~axis) @ x
        column = jnp.where(axis, kept, -left * (right @ axis))
        return x * ~axis[:, None] - jnp.outer(left, elsewhere) + jnp.outer(column, on_axis)


class Rewrite(NamedTuple):
    """How one reading changed δ: δ = (I - mirror mirrorᵀ)(shift·v + T δ')."""

    mirror: Float[Array, " c"]
    shift: Float[Array, " c"]
    shrink: Shrink
    error: Float[Array, ""]
    # The gain is own_gain + B' factor_gain. Apart, they stay moderate when their sum is huge.
    own_gain: Float[Array, " d"]
    factor_gain: Float[Array, " c"]
    # The covariance with ξ' and the variance of a reading that has no noise but δ's. Both are 0,
    # and are kept for their derivatives.
    stray_cov: Float[Array, " d"]
    stray_var: Float[Array, ""]


class Fold(NamedTuple):
    """How folding the noise into B changed δ: δ = mixing [δ', η], and η adds stray·η to ξ."""

    mixing: Float[Array, "c c+e"]
    stray: Float[Array, "d e"]


class Details(NamedTuple):
    """What a backward pass needs from an opening row, beyond its innovations."""

    rewrites: Components
    fold: Fold | None
    closes: Bool[Array, ""]


class _Split(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    columns: Float[Array, "d c"]
    diffuse: Bool[Array, " c"]


def begin(system: System, square_root: bool) -> Belief:
    cov, unknown = system.initial_cov, np.array(system.diffuse)
    finite = linalg.factor(lax.stop_gradient(cov)) if not unknown.all() else jnp.zeros_like(cov)
    infinite = np.eye(len(cov), dtype=cov.dtype)
    if square_root:  # folding needs d finite columns at all times
        columns = jnp.hstack([finite, infinite[:, unknown]])
        diffuse = np.arange(columns.shape[1]) >= len(cov)
    else:
        columns, diffuse = finite + infinite * unknown, unknown
    factor = Factor(columns, jnp.asarray(diffuse), jnp.array(True))
    is_open = ~_settled(system, factor, square_root)
    state = Gaussian(
        operands.vector(system.initial_mean), operands.covariance(zeroed(cov, is_open))
    )
    return Belief(state, factor._replace(is_open=is_open))


def skip(system: System) -> Belief:
    """The prior with no factor, for the plain step alone."""
    mean, cov = system.initial_mean, system.initial_cov
    factor = Factor(cov[:, :0], jnp.zeros(0, bool), jnp.array(False))
    return Belief(Gaussian(operands.vector(mean), operands.covariance(cov)), factor)


def in_opening(system: System, belief: Belief) -> Bool[Array, ""]:
    return belief.factor.is_open | ~system.regular


def open_columns(factor: Factor) -> Float[Array, "d c"]:
    return jnp.where(factor.is_open, factor.columns, 0)


def advance(
    system: System, belief: Belief, y: Float[Array, " n"], square_root: bool
) -> tuple[Belief, Components, Details]:
    """One row. Pass the belief to `close` before the next."""
    F, columns, diffuse = dense(system.F), open_columns(belief.factor), belief.factor.diffuse
    columns = flush(F @ columns, jnp.abs(F) @ jnp.abs(columns * diffuse))
    mean, cov = map(dense, predict(system, belief.state, system.noise()))
    split, fold = _Split(mean, cov, columns, diffuse), None
    if square_root:
        carried = dense(operands.sandwich(system.F, belief.state.cov))
        split, fold = _fold(system, split._replace(cov=carried))
    readings = convert(lambda one: one._replace(loading=dense(one.loading)), system.readings(y))
    split, outputs = each_rolled(_update, split, readings)
    state = Gaussian(operands.vector(split.mean), operands.covariance(split.cov))
    was_open = belief.factor.is_open
    factor = Factor(
        jnp.where(was_open, split.columns, belief.factor.columns), split.diffuse, was_open
    )
    closes = was_open & _settled(system, factor, square_root)
    innovations, rewrites = (convert(lambda pair, i=i: pair[i], outputs) for i in (0, 1))
    return Belief(state, factor), innovations, Details(rewrites, fold, closes)


def close(belief: Belief, closes: Bool[Array, ""]) -> Belief:
    (mean, cov), factor = belief
    joining = jnp.where(closes, factor.columns, 0)
    cov = operands.covariance(dense(cov) + joining @ joining.T)
    return Belief(Gaussian(mean, cov), factor._replace(is_open=factor.is_open & ~closes))


def moments(
    belief: Belief, readout: Float[Array, "k d"] | None = None
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The mean and covariance of the state, or of `readout` times it."""
    (mean, cov), columns = map(dense, belief.state), open_columns(belief.factor)
    finite, infinite = columns * ~belief.factor.diffuse, columns * belief.factor.diffuse
    if readout is not None:
        mean, cov, finite = readout @ mean, readout @ cov @ readout.T, readout @ finite
        infinite = linalg.flushed_product(readout, infinite)
    return mean, with_infinite(cov + finite @ finite.T, infinite)


def with_infinite(cov: Float[Array, "k k"], loading: Float[Array, "k c"]) -> Float[Array, "k k"]:
    """`cov` plus that of `loading` times a δ of infinite variance."""
    direction = lax.stop_gradient(linalg.flushed_product(loading, loading.T))
    return jnp.where(direction == 0, cov, jnp.copysign(jnp.inf, direction))


def _settled(system: System, factor: Factor, square_root: bool) -> Bool[Array, ""]:
    if square_root:
        return jnp.array(False)
    # The smoother's rounding error grows as the square of this ratio.
    limit = linalg.epsilon(factor.columns) ** -0.2
    size = (system.leverage * (factor.columns**2).sum(1)).sum()
    return system.regular & (size <= limit) & ~jnp.any((factor.columns != 0) & factor.diffuse)


def _fold(system: System, split: _Split) -> tuple[_Split, Fold]:
    """Rotate [B, G √Q] into d columns. The rotation is constant, and derivatives stay in P."""
    _, cov, columns, diffuse = split
    size, slots = columns.shape
    G, Q = dense(system.G), dense(system.Q)
    noise = G @ linalg.factor(lax.stop_gradient(Q))
    wide = jnp.hstack([columns * ~diffuse, noise])
    rotation = compressing_rotation(lax.stop_gradient(wide))
    rotated = wide @ rotation
    stray = zeroed(rotated[:, size:])
    cov = operands.symmetric(cov + G @ zeroed(Q) @ G.T + stray @ stray.T)
    columns = jnp.hstack([rotated[:, :size], (columns * diffuse)[:, size:]])
    idle = jnp.zeros((slots, slots - size), cov.dtype)
    mixing = jnp.hstack([rotation[:slots, :size], idle, rotation[:slots, size:]])
    mixing = jnp.where(diffuse[:, None], jnp.eye(slots, mixing.shape[1], dtype=cov.dtype), mixing)
    return split._replace(cov=cov, columns=columns), Fold(mixing, stray)


def _isolate(
    columns: Float[Array, "d c"], diffuse: Bool[Array, " c"], h: Float[Array, " d"]
) -> tuple[Float[Array, "d c"], Float[Array, " c"], Bool[Array, " c"], Float[Array, ""]]:
    """Reflect the diffuse δ so that h sees only one of them. If it sees none, do so for the rest.

    Returns the new columns, the mirror, that one's axis, and its weight if it is diffuse, or 0.
    Reflecting onto the largest keeps the digits of states whose scales differ widely. It also
    keeps a δ that the reading shrinks apart from those that it does not, which the smoother needs.
    """
    seen = flush(h @ columns, jnp.abs(h) @ jnp.abs(columns)) * diffuse
    pins = jnp.any(seen != 0)
    seen = jnp.where(pins, seen, lax.stop_gradient(h @ columns) * ~diffuse)
    mirror, axis, weight = onto_largest(seen)
    terms = jnp.abs(columns) + jnp.outer(jnp.abs(columns) @ jnp.abs(mirror), jnp.abs(mirror))
    columns = flush(columns - jnp.outer(columns @ mirror, mirror), terms * diffuse)
    return columns, mirror, axis, weight * pins


def _update(split: _Split, reading: Reading) -> tuple[_Split, tuple[Innovation, Rewrite]]:
    mean, P, B, diffuse = split
    h = reading.loading * reading.observed
    noise = jnp.where(reading.observed, reading.noise, 0)
    error, eps = reading.value - h @ mean, linalg.epsilon(P)

    B, mirror, axis, weight = _isolate(B, diffuse, h)
    pins = weight != 0  # this reading is spent on a diffuse δ
    pivot = (axis & pins).astype(h.dtype)
    shared, b = P @ h, (h @ B) * ~diffuse
    own = noise + zeroed(h @ shared, h @ shared <= 100 * eps * (h**2 @ linalg.diagonal(P)))
    noisy = own > 0
    terms = (jnp.abs(h) @ jnp.abs(B)) * ~diffuse
    b = zeroed(b, ~noisy & (b @ b <= linalg.cancellation(B) ** 2 * (terms @ terms)))
    variance = own + b @ b
    counts = ~pins & (variance > 0)
    precision, per_weight = reciprocal(variance, counts), reciprocal(weight, pins)

    own_std = root(own)
    total_std = root(own_std**2 + b @ b)
    shift = pivot * per_weight + b * precision
    potter = reciprocal(total_std * (total_std + own_std), counts)
    left, aside = pivot * per_weight + b * potter, b * ~axis
    kept = jnp.where(counts, (own_std * (total_std + own_std) + aside @ aside) * potter, 1)
    kept = jnp.where(pins, -own_std * per_weight, kept)
    shrink = Shrink(left, b + pivot * (weight + own_std), axis, kept)
    gain = shared * precision + B @ shift
    own_gain = jnp.where(noisy, shared * reciprocal(own, noisy), B @ left)
    stray_cov, stray_var = jnp.where(noisy, 0, shared - own_gain * own), jnp.where(noisy, 0, own)

    new_B = (shrink.T @ (B - jnp.outer(own_gain, b + pivot * weight)).T).T
    new_P = P - jnp.outer(own_gain, shared) - jnp.outer(stray_cov, own_gain + stray_cov * precision)
    # What a reading without noise has determined must come out as exactly known.
    exact = reading.observed & (noise == 0)
    known = exact & (linalg.diagonal(new_P) < 100 * eps * linalg.diagonal(P))
    new_P = zeroed(operands.symmetric(new_P), known[:, None] | known)
    known = exact & ((new_B**2).sum(1) < linalg.cancellation(B) ** 2 * (B**2 * ~diffuse).sum(1))
    new_B = zeroed(new_B, known[:, None] & (~diffuse | (pivot > 0)))

    slack = eps**0.5 * (jnp.abs(reading.value) + jnp.abs(h) @ jnp.abs(mean))
    impossible = ~pins & (variance == 0) & (jnp.abs(error) > slack)
    innovation = Innovation(
        gain=operands.vector(gain),
        weighted=error * precision,
        precision=precision,
        variance=jnp.where(pins, 2 * jnp.pi * weight**2, jnp.where(variance == 0, 1, variance)),
        square=jnp.where(impossible, jnp.inf, error**2 * precision),
    )
    factor_gain = (b * reciprocal(total_std, counts) - pivot) * reciprocal(own_std, noisy)
    rewrite = Rewrite(
        mirror,
        shift,
        shrink,
        error,
        jnp.where(noisy, own_gain, gain),
        factor_gain,
        stray_cov,
        stray_var,
    )
    return _Split(mean + gain * error, new_P, new_B, diffuse & (pivot == 0)), (innovation, rewrite)
