"""`jf.background.remove`: one series, from the raw counts to the smoothed parts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.backend.programs import compiled
from jaxfilter.background import model, spectrum
from jaxfilter.background.model import Series
from jaxfilter.background.search import FREE_KNOTS, Settings, search
from jaxfilter.background.shapes import ShapeChoice, piecewise_index, read_shapes
from jaxfilter.background.spectrum import FEWEST_CYCLES, FEWEST_ROWS_A_CYCLE, Hint
from jaxfilter.background.trend import fit_trend, trend_model
from jaxfilter.core import checks, linalg
from jaxfilter.core.labels import Labelled, Labels, with_labels
from jaxfilter.core.pytree import choose
from jaxfilter.core.status import Status, first_failure, has_result, raise_on_failure

MOST_ROWS = 1_000_000
FEWEST_VALUES = 32  # after the burn-in
_GUESS_FACTOR = 1.3


class Removal(Labelled):
    """y = background + trend + noise, and `cleaned` is y - background.

    Without a background, the period and phase are those of the best candidate, and mean nothing.
    """

    background: Float[Array, "*C T"]
    background_std: Float[Array, "*C T"]
    cleaned: Float[Array, "*C T"]
    trend: Float[Array, "*C T"]
    trend_std: Float[Array, "*C T"]
    phases: Float[Array, "*C T"]  # θ(n), in degrees
    modulation: Float[Array, "*C T"]  # f(n)
    envelope: Float[Array, "*C T"]  # τ_I²(n) over its peak
    period: Float[Array, "*C"]
    phase: Float[Array, "*C"]  # θ₀, one row before the first
    shape_index: Int[Array, "*C"]
    intensity_ratio: Float[Array, "*C"]  # τ_I²
    trend_ratio: Float[Array, "*C"]  # τ_t²
    noise_var: Float[Array, "*C"]  # σ², where the level is lowest
    noise_factor: Float[Array, "*C T"]  # the noise's variance in each row, over σ²
    orders: Int[Array, "*C 2"]
    parameter_count: Int[Array, "*C"]
    abic: Float[Array, "*C"]
    trend_only_abic: Float[Array, "*C"]
    detected: Bool[Array, "*C"]
    status: Int[Array, "*C"]

    @property
    def aic(self) -> Float[Array, "*C"]:
        return self.abic + 2 * self.parameter_count


def remove(
    y: ArrayLike,
    dt: ArrayLike,
    period: ArrayLike | None = None,
    *,
    shape: ShapeChoice = ("cos", "cos2"),
    orders: Any = (1, 1),
    burn_in: int = 16,
    noise: str = "auto",
) -> Removal:
    """Split `y` into a periodic background f(θ)·I, a trend and noise, by minimum ABIC.

    Args:
        y: (T,), with NaN for a missing value.
        dt: The time between rows.
        period: A guess, within 30%, in the units of `dt`. Its sign is kept. Without one, the
            search covers every period from 4 rows to a quarter of the record.
        shape: "cos" or "cos2", which are half-waves, "wave", which is a whole cosine,
            "piecewise", which is estimated, or a function of the phase in degrees. From a list,
            the one with the least AIC is used.
        orders: The differences, 1 or 2, that make the intensity and the trend white noise.
            From a list of pairs, or all four with "auto", the one with the least AIC is used.
        burn_in: How many first rows to leave out of ABIC.
        noise: "auto" lets its variance grow with the level, as that of counts does, if ABIC
            favours that. "constant" is the paper's.

    Returns:
        The `background`, the `trend` and the `cleaned` series, with the estimates behind them.

    Example:
        >>> y = jf.background.simulate(jax.random.key(0), 128).y
        >>> bool(jf.background.remove(y, 7.75, 220.0).detected)
        True
    """
    labels, y = Labels.in_row_order(y), checks.observations(y, 1)[:, 0]
    choices, dt, hint = read_arguments(y, dt, period, shape, orders, burn_in, noise)
    result = remove_one(choices, y, dt, hint)
    raise_on_failure(result.status)
    return with_labels(result, labels, data=y)


def read_arguments(
    y: Array, dt: Any, period: Any, shape: ShapeChoice, orders: Any, burn_in: int, noise: str
) -> tuple[list[Settings], Array, Hint]:
    dtype, rows = jax.dtypes.canonicalize_dtype(y.dtype), len(y)
    pairs, may_grow = _pairs(orders), checks.one_of("noise", noise, ["auto", "constant"]) == "auto"
    burn_in = checks.whole_number(
        "burn_in", burn_in, max(map(sum, pairs)), MOST_ROWS - FEWEST_VALUES
    )
    checks.whole_number("the number of rows of y", rows, burn_in + FEWEST_VALUES, MOST_ROWS)
    dt = checks.number("dt", dt, positive=True)
    slowest, fastest, sign = 360 * FEWEST_CYCLES / rows, 360 / FEWEST_ROWS_A_CYCLE, 1.0
    hint: Any = slowest, fastest, sign, jnp.nan
    if period is not None:
        length = abs(checks.number("period", period) / dt)
        if not checks.is_traced(length) and not 360 / fastest <= length <= 360 / slowest:
            raise ValueError(
                f"period must span {360 / fastest:g} to {360 / slowest:g} rows; got {length:g}. "
                "For a spin that is faster than the sampling, pass jf.background.beat_period"
            )
        rate = jnp.clip(360 / length, slowest, fastest)
        low, high = jnp.maximum(rate / _GUESS_FACTOR, slowest), rate * _GUESS_FACTOR
        hint = low, jnp.minimum(high, fastest), jnp.sign(period), jnp.nan
    shapes = read_shapes(shape, dtype)
    choices = [Settings(shapes, pair, burn_in, piecewise_index(shape), may_grow) for pair in pairs]
    return choices, dt.astype(dtype), Hint(*(jnp.asarray(x, dtype) for x in hint))


def _pairs(orders: Any) -> list[Any]:
    if isinstance(orders, str) and orders == "auto":
        return [(1, 1), (1, 2), (2, 1), (2, 2)]
    listed = orders if isinstance(orders, tuple | list) and np.ndim(orders[:1]) == 2 else [orders]
    if any(not isinstance(pair, tuple | list) or len(pair) != 2 for pair in listed):
        raise TypeError(
            "orders must be a pair, for the intensity and the trend, a list of pairs, or 'auto'; "
            f"got {orders!r}"
        )
    return sorted({tuple(checks.whole_number("orders", k, 1, 2) for k in pair) for pair in listed})


def remove_one(choices: list[Settings], y: Series, dt: Array, hint: Hint) -> Removal:
    """By the choice with the least AIC."""
    best, *others = (_removed(settings, y, dt, hint) for settings in choices)
    for other in others:
        best = choose((other.aic < best.aic) | jnp.isnan(best.aic), other, best)
    return best


def standardised(y: Series) -> tuple[Series, Array, Array]:
    """(y - centre) / scale, with the centre and scale. The scale is 0 for a constant."""
    usable = lax.stop_gradient(jnp.where(jnp.isfinite(y), y, jnp.nan))
    low, high = jnp.nanmin(usable), jnp.nanmax(usable)
    centre, scale = jnp.where(high > low, jnp.nanmean(usable), low), high - low
    return (y - centre) / jnp.where(scale > 0, scale, 1), centre, scale


@compiled()
def _removed(settings: Settings, y: Series, dt: Array, hint: Hint) -> Removal:
    (z, centre, scale), (_, order), burn_in = standardised(y), settings.orders, settings.burn_in
    counted = (~jnp.isnan(y[burn_in:])).sum()
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (counted < FEWEST_VALUES, Status.TOO_FEW_ROWS),
        (~((dt > 0) & (hint.slowest > 0) & (jnp.abs(hint.sign) == 1)), Status.INVALID_MODEL),
    )
    held, hint = lax.stop_gradient((z, hint))
    alone = fit_trend(held, order, burn_in)
    detection = spectrum.look(
        held, trend_model(order, alone.ratio), settings.shapes[0], hint, burn_in
    )
    detection = detection._replace(detected=detection.detected & (status == Status.OK))
    fit = search(lax.stop_gradient(settings), held, detection, hint.fastest > hint.slowest)
    detected = detection.detected & (fit.abic < alone.abic)

    f = fit.modulation(settings)
    fit = fit._replace(
        intensity_ratio=jnp.where(detected, fit.intensity_ratio, 0),
        trend_ratio=jnp.where(detected, fit.trend_ratio, alone.ratio),
        envelope=jnp.where(detected, fit.envelope, 1),
        growth=jnp.where(detected, fit.growth, 0),
        abic=jnp.where(detected, fit.abic, alone.abic),
        noise_var=jnp.where(detected, fit.noise_var, alone.noise_var),
    )
    rows = model.smoothed(fit.model(settings, None, f * detected), z, "var")
    levels = jnp.array([0, settings.orders[0]])
    intensity, trend = scale * rows["mean"][:, levels].T
    variances = jnp.where(jnp.array([detected, True]), rows["var"][:, levels], 0)
    spreads = scale * linalg.root(fit.noise_var * variances).T
    background = jnp.where(detected, f * intensity, 0)
    status = first_failure(
        (status != Status.OK, status),
        (~jnp.isfinite(background + trend + spreads + f).all(), Status.NOT_FINITE),
        (detected & ~fit.converged, Status.NOT_CONVERGED),
    )

    def in_units(abic: Array) -> Array:
        return jnp.where(scale > 0, abic + 2 * counted * jnp.log(scale), -jnp.inf)

    numbers = {
        "background": background,
        "background_std": jnp.abs(f) * spreads[0],
        "cleaned": y - background,
        "trend": centre + trend,
        "trend_std": spreads[1],
        "phases": fit.spin.phases(len(y)),
        "modulation": f,
        "envelope": fit.envelope,
        "period": 360 * dt / fit.spin.rate,
        "phase": fit.spin.first(len(y)),
        "intensity_ratio": fit.intensity_ratio,
        "trend_ratio": fit.trend_ratio,
        "noise_var": scale**2 * fit.noise_var,
        "noise_factor": fit.noise,
        "abic": in_units(fit.abic),
        "trend_only_abic": in_units(alone.abic),
    }
    numbers = {name: jnp.where(has_result(status), x, jnp.nan) for name, x in numbers.items()}
    detected &= has_result(status)
    count = jnp.where(detected, 5 + (fit.growth != 0) + FREE_KNOTS * fit.has_knots, 2)
    numbers |= {"orders": jnp.array(settings.orders), "parameter_count": count}
    return Removal(**numbers, shape_index=fit.shape, detected=detected, status=status)
