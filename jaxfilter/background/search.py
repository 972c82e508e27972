"""The minimum of ABIC over τ_I², τ_t², the period and the phase (§3.2, §3.3)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.background import model
from jaxfilter.background.model import Series
from jaxfilter.background.shapes import KNOTS, Shape, Spin, through_knots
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
_STEPS_FOR_A_TRIAL, _STEPS_FOR_THE_BEST = 10, 100
# What each must gain in ABIC. The knots pay AIC's price; the peak and its opposite are held.
# The noise pays more, since its pattern comes from the data.
FREE_KNOTS, _PRICE_OF_GROWING_NOISE = KNOTS - 2, 10
_SHAPE, _GROWING_NOISE, _PIECEWISE, _BEST = range(4)
# By the order of the difference.
_FIRST_INTENSITY_RATIO, _FIRST_TREND_RATIO = {1: 10.0, 2: 0.1}, {1: 0.1, 2: 1e-3}


class Settings(Module):
    shapes: tuple[Shape, ...]
    orders: tuple[int, int] = static()  # of the intensity and the trend
    burn_in: int = static()
    piecewise: int | None = static()  # its place among the shapes
    noise_may_grow: bool = static()

    def shape(self, index: Array, phases: Series) -> Series:
        return lax.select_n(index, *(shape(phases) for shape in self.shapes))


class Fitted(NamedTuple):
    spin: Spin
    intensity_ratio: Float[Array, ""]
    trend_ratio: Float[Array, ""]
    envelope: Series
    height: Series  # of the signal with its background, from 0 to 1
    growth: Float[Array, ""]  # the noise's variance is σ² (1 + height sinh² growth)
    knots: Float[Array, " knots"] | None  # NaN while the shape is a given one
    shape: Int[Array, ""]
    abic: Float[Array, ""]
    noise_var: Float[Array, ""]
    converged: Bool[Array, ""]

    @property
    def noise(self) -> Series:
        return 1 + self.height * jnp.sinh(self.growth) ** 2

    @property
    def has_knots(self) -> Any:
        return self.knots is not None and ~jnp.isnan(self.knots[0])

    def form(self, settings: Settings, phases: Series) -> Series:
        given = settings.shape(self.shape, phases)
        if self.knots is None:
            return given
        return jnp.where(self.has_knots, through_knots(jnp.nan_to_num(self.knots), phases), given)

    def modulation(self, settings: Settings) -> Series:
        return self.form(settings, self.spin.phases(len(self.envelope)))

    def model(self, settings: Settings, levels: Array | None, f: Series | None = None) -> System:
        f = self.modulation(settings) if f is None else f
        ratios = [self.intensity_ratio * self.envelope, self.trend_ratio]
        noise = self.noise if settings.noise_may_grow else None
        return model.walks(settings.orders, [f, 1.0], ratios, levels, noise)


def search(settings: Settings, y: Series, detection: Detection, period_is_free: Array) -> Fitted:
    """Try each choice, then fit the best again: the envelope depends on the spin."""
    one, count, has_knots = (
        jnp.ones((), y.dtype),
        len(settings.shapes),
        settings.piecewise is not None,
    )
    first = Fitted(
        spin=detection.spin,
        intensity_ratio=one * _FIRST_INTENSITY_RATIO[settings.orders[0]],
        trend_ratio=one * _FIRST_TREND_RATIO[settings.orders[1]],
        envelope=jnp.ones_like(y),
        height=jnp.zeros_like(y),
        growth=0 * one,
        knots=jnp.full(KNOTS, one * jnp.nan) if has_knots else None,
        shape=jnp.int32(0),
        abic=one * jnp.inf,
        noise_var=one,
        converged=jnp.array(False),
    )

    def one_round(best: Fitted, turn: Int[Array, "3"]) -> tuple[Fitted, None]:
        kind, shape, steps = turn
        start = choose(kind == _SHAPE, first._replace(shape=shape), best)
        price = jnp.where(kind == _GROWING_NOISE, _PRICE_OF_GROWING_NOISE, 0)
        if has_knots:
            knots = best.form(settings, jnp.arange(KNOTS, dtype=y.dtype) * (360 / KNOTS) - 180)
            start = choose(kind == _PIECEWISE, start._replace(shape=shape, knots=knots), start)
            price += jnp.where(kind == _PIECEWISE, 2 * FREE_KNOTS if count > 1 else -jnp.inf, 0)
        f = start.modulation(settings)
        levels = _levels(y, f)
        means = model.smoothed(start.model(settings, levels, f), y)["mean"]
        trend = means[:, settings.orders[0]]
        height = trend + f * means[:, 0]
        start = start._replace(
            envelope=_envelope(y - trend, f, settings.orders[0]),
            height=jnp.nan_to_num((height - height.min()) / jnp.ptp(height)),
            growth=jnp.where(kind == _GROWING_NOISE, 2, start.growth),
        )
        found = _minimum(settings, y, start, levels, detection, period_is_free, steps)
        # A trial also gains from its further steps, so the noise must at least double.
        is_real = (kind != _GROWING_NOISE) | (found.noise.max() > 2)
        is_better = is_real & (found.abic + price < best.abic)
        return choose((kind == _BEST) | is_better, found, best), None

    given = [at for at in range(count) if at != settings.piecewise or count == 1]
    turns = [(_SHAPE, at, _STEPS_FOR_A_TRIAL) for at in given]
    turns += [(_PIECEWISE, settings.piecewise or 0, _STEPS_FOR_THE_BEST)] * has_knots
    turns += [(_GROWING_NOISE, 0, _STEPS_FOR_A_TRIAL)] * settings.noise_may_grow
    turns += [(_BEST, 0, _STEPS_FOR_THE_BEST)]
    return lax.scan(one_round, first, jnp.array(turns, jnp.int32))[0]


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
    def moved(x: Float[Array, " k"]) -> Fitted:
        # Knots can shift the shape themselves.
        rate, middle = detection.phase_error * x[2:4] * jnp.array([free, 1 - start.has_knots])
        fit = start._replace(
            intensity_ratio=start.intensity_ratio * jnp.exp(2 * x[0]),
            trend_ratio=start.trend_ratio * jnp.exp(2 * x[1]),
            spin=Spin(start.spin.rate + rate * 3 / len(y), start.spin.middle + middle),
            growth=start.growth + (start.growth != 0) * x[4]
            if settings.noise_may_grow
            else start.growth,
        )
        if start.knots is None:
            return fit
        # In steps of about the noise, over the intensity.
        unit = jnp.sqrt(start.noise_var) / (jnp.abs(levels[0]) + jnp.sqrt(start.noise_var))
        steps = jnp.insert(x[-FREE_KNOTS:], jnp.array([0, KNOTS // 2 - 1]), 0)
        return fit._replace(knots=start.knots + unit * steps)

    size = 4 + settings.noise_may_grow + FREE_KNOTS * (start.knots is not None)
    minimum, _ = minimise(
        lambda x: model.abic(moved(x).model(settings, levels), y, settings.burn_in) / 2,
        jnp.zeros((1, size), y.dtype),
        jnp.ones_like,
        jnp.ones(size, bool),
        jnp.array(len(y), y.dtype),
        None,
        steps,
        detection.detected.astype(jnp.int32),
        _FINEST,
    )
    found = moved(minimum.point.x)
    abic, noise_var = model.rated(found.model(settings, levels), y, settings.burn_in)
    return found._replace(abic=abic, noise_var=noise_var, converged=minimum.converged)
