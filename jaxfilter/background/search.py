"""The minimum of ABIC over τ_I², τ_t², the period and the phase (§3.2, §3.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.background import model
from jaxfilter.background.model import Series
from jaxfilter.background.shapes import Shape, Spin
from jaxfilter.background.spectrum import Detection
from jaxfilter.background.variance import smooth_variance
from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module, choose, static
from jaxfilter.gaussian.system import System
from jaxfilter.inference.minimise import minimise

# cos 80°: where the shape is lower, dividing by it gives mostly noise.
_FAINTEST = 0.1736
# A half-wave puts kinks in the likelihood, so a search cannot finish as finely as usual.
_FINEST = 0.01
# A shape that fits badly has the longest search, and a rough one is enough to tell.
_STEPS_FOR_A_SHAPE, _STEPS_FOR_THE_BEST = 10, 100
# By the order of the difference.
_FIRST_INTENSITY_RATIO, _FIRST_TREND_RATIO = {1: 10.0, 2: 0.1}, {1: 0.1, 2: 1e-3}


class Settings(Module):
    shapes: tuple[Shape, ...]
    orders: tuple[int, int] = static()  # of the intensity and the trend
    burn_in: int = static()

    def shape(self, index: Array, phases: Series) -> Series:
        return lax.select_n(index, *(shape(phases) for shape in self.shapes))


class Fitted(NamedTuple):
    spin: Spin
    intensity_ratio: Float[Array, ""]
    trend_ratio: Float[Array, ""]
    envelope: Series
    shape: Int[Array, ""]
    abic: Float[Array, ""]
    noise_var: Float[Array, ""]
    converged: Bool[Array, ""]

    def modulation(self, settings: Settings) -> Series:
        return settings.shape(self.shape, self.spin.phases(len(self.envelope)))

    def model(self, settings: Settings, levels: Array | None, f: Series | None = None) -> System:
        f = self.modulation(settings) if f is None else f
        ratios = [self.intensity_ratio * self.envelope, self.trend_ratio]
        return model.walks(settings.orders, [f, 1.0], ratios, levels)


def search(settings: Settings, y: Series, detection: Detection, period_is_free: Array) -> Fitted:
    """Fit each shape, then the best again: the envelope depends on the spin, which has moved."""
    one, count = jnp.ones((), y.dtype), len(settings.shapes)
    first = Fitted(
        spin=detection.spin,
        intensity_ratio=one * _FIRST_INTENSITY_RATIO[settings.orders[0]],
        trend_ratio=one * _FIRST_TREND_RATIO[settings.orders[1]],
        envelope=jnp.ones_like(y),
        shape=jnp.int32(0),
        abic=one * jnp.inf,
        noise_var=one,
        converged=jnp.array(False),
    )

    def one_round(best: Fitted, turn: Array) -> tuple[Fitted, None]:
        start = choose(turn < count, first._replace(shape=turn), best)
        f = start.modulation(settings)
        levels = _levels(y, f)
        trend = model.smoothed(start.model(settings, levels, f), y)["mean"][:, settings.orders[0]]
        start = start._replace(envelope=_envelope(y - trend, f, settings.orders[0]))
        steps = jnp.where(turn < count, _STEPS_FOR_A_SHAPE, _STEPS_FOR_THE_BEST)
        found = _minimum(settings, y, start, levels, detection, period_is_free, steps)
        return choose((turn == count) | (found.abic < best.abic), found, best), None

    return lax.scan(one_round, first, jnp.arange(count + 1, dtype=jnp.int32))[0]


def _levels(y: Series, f: Series) -> Float[Array, "2"]:
    """The steady intensity and trend that fit a centred `y` best, for the prior of (3.14)."""
    seen = ~jnp.isnan(y)
    centred = (f - jnp.mean(f, where=seen)) * seen
    size = centred @ centred
    intensity = centred @ jnp.nan_to_num(y) * linalg.reciprocal(size, size > 0)
    return jnp.array([intensity, -intensity * jnp.mean(f, where=seen)])


def intensity_steps(background: Series, f: Series, order: int) -> Series:
    """(3.23), with NaN where the shape is too low to show the intensity."""
    lit = jnp.abs(f) > _FAINTEST * jnp.abs(f).max()
    steps = jnp.diff(background / jnp.where(lit, f, jnp.nan), order)
    return jnp.pad(steps, (order, 0), constant_values=jnp.nan)


def _envelope(background: Series, f: Series, order: int) -> Series:
    """(3.30). It is flat if too few rows show the intensity."""
    logs = smooth_variance(1, intensity_steps(background, f, order), exact=False).mean
    return jnp.nan_to_num(jnp.exp(logs - logs.max()), nan=1)


def _minimum(
    settings: Settings,
    y: Series,
    start: Fitted,
    levels: Array,
    detection: Detection,
    free: Array,
    steps: Array,
) -> Fitted:
    def moved(x: Float[Array, "4"]) -> Fitted:
        rate, middle = detection.phase_error * x[2:]
        return start._replace(
            intensity_ratio=start.intensity_ratio * jnp.exp(2 * x[0]),
            trend_ratio=start.trend_ratio * jnp.exp(2 * x[1]),
            spin=Spin(start.spin.rate + free * rate * 3 / len(y), start.spin.middle + middle),
        )

    minimum, _ = minimise(
        lambda x: model.abic(moved(x).model(settings, levels), y, settings.burn_in) / 2,
        jnp.zeros((1, 4), y.dtype),
        jnp.ones_like,
        jnp.ones(4, bool),
        jnp.array(len(y), y.dtype),
        None,
        steps,
        detection.detected.astype(jnp.int32),
        _FINEST,
    )
    found = moved(minimum.point.x)
    abic, noise_var = model.rated(found.model(settings, levels), y, settings.burn_in)
    return found._replace(abic=abic, noise_var=noise_var, converged=minimum.converged)
