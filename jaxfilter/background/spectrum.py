"""The global search over period and phase, and the test for a background.

ABIC has many local minima, so a search must start within a few degrees of the right one. The
periodogram gives such a start: a positive intensity widens the background's spectral line, but
moves neither its peak nor its phase.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.background import model
from jaxfilter.background.model import Series
from jaxfilter.background.shapes import Shape, Spin, direction
from jaxfilter.core import linalg
from jaxfilter.gaussian.system import System

FEWEST_CYCLES, FEWEST_ROWS_A_CYCLE = 4, 4
_PADDING = 8
# The fall in ABIC that chance gives once in 400 series, if the period is known.
_THRESHOLD = 12.0
# One burst of real signal can match a cycle or two of the shape.
_FEWEST_SUPPORTING_CYCLES = 2.5
_MOST_BLOCKS = 64
# Several bursts raise a broad hump in the spectrum. A line stands this far above its surroundings.
_PROMINENCE = 15.0


class Hint(NamedTuple):
    """What is known: the range of the rate's size, its sign, and θ₀ or NaN."""

    slowest: Float[Array, ""]
    fastest: Float[Array, ""]
    sign: Float[Array, ""]
    first: Float[Array, ""]


class Detection(NamedTuple):
    spin: Spin
    phase_error: Float[Array, ""]
    detected: Bool[Array, ""]


def periodogram(y: Series) -> tuple[Float[Array, " F"], Float[Array, " F"]]:
    """Rates in degrees a row, and the power at each."""
    size = _PADDING << (len(y) - 1).bit_length()
    # A TPU has no transform in float64, and a peak's place needs none.
    power = jnp.abs(jnp.fft.rfft(jnp.nan_to_num(y).astype(jnp.float32), size)).astype(y.dtype) ** 2
    return 360 / size * jnp.arange(len(power), dtype=y.dtype), power


def peak(rates: Float[Array, " F"], power: Float[Array, " F"], hint: Hint) -> Float[Array, ""]:
    """The signed rate of the highest power in the hint's range, placed by a parabola."""
    inside = (rates >= hint.slowest - rates[1]) & (rates <= hint.fastest + rates[1])
    at = jnp.argmax(jnp.where(inside, power, -1))
    left, top, right = power[at + jnp.arange(-1, 2)]
    bend = 2 * top - left - right
    shift = jnp.clip((right - left) / 2 * linalg.reciprocal(bend, bend > 0), -1, 1)
    return hint.sign * jnp.clip(rates[at] + shift * rates[1], hint.slowest, hint.fastest)


def fourier_spin(y: Series, rate: Array, shape: Shape) -> Spin:
    """The phase at which the shape's fundamental lines up with that of `y`."""
    circle = jnp.arange(-179, 181, dtype=y.dtype)
    line = direction(jnp.nan_to_num(y), Spin(rate, 0 * rate).phases(len(y)))
    return Spin(rate, direction(shape(circle), circle) - line)


def look(y: Series, trend: System, shape: Shape, hint: Hint, burn_in: int) -> Detection:
    """Test a few spins, by how much a steady background would lower the `trend` model's ABIC."""
    counted = ~jnp.isnan(y) & (jnp.arange(len(y)) >= burn_in)

    def whitened(values: Series) -> Series:
        return model.residuals(trend, jnp.where(jnp.isnan(y), jnp.nan, values)) * counted

    def test(spin: Spin) -> tuple[Array, Array]:
        template = whitened(shape(spin.phases(len(y))))
        products, sizes = template * errors, jnp.sqrt((template**2).sum() * (errors**2).sum())
        cycle = (spin.middle + 180 + spin.rate * (jnp.arange(len(y)) - (len(y) - 1) / 2)) // 360
        shares = jax.ops.segment_sum(products, (cycle % _MOST_BLOCKS).astype(int), _MOST_BLOCKS)
        supported = shares.sum() ** 2 > _FEWEST_SUPPORTING_CYCLES * (shares**2).sum()
        return products.sum() * linalg.reciprocal(sizes, sizes > 0), supported

    # A drifting trend can hide the line, and whitening can lift its second harmonic above it.
    errors = whitened(y)
    rates, power = periodogram(errors)
    raw, white = peak(*periodogram(y), hint), peak(rates, power, hint)
    half = jnp.where(jnp.abs(white) / 2 >= hint.slowest, white / 2, white)
    spins = jax.vmap(lambda rate: fourier_spin(y, rate, shape))(jnp.array([raw, white, half]))
    given = Spin.starting_at(raw, hint.first, len(y)).middle
    spins = spins._replace(
        middle=spins.middle.at[0].set(jnp.nan_to_num(given, nan=spins.middle[0]))
    )

    correlations, supported = jax.vmap(test)(spins)
    best = jnp.argmax(correlations)
    left = jnp.maximum(1 - jnp.maximum(correlations[best], 0) ** 2, 1e-4)
    tried = 1 + 2 * len(y) * (hint.fastest - hint.slowest) / 360
    detected = supported[best] & (-counted.sum() * jnp.log(left) > _THRESHOLD + 2 * jnp.log(tried))
    detected &= _stands_out(rates, power, spins.rate[best], len(y))
    phase_error = jnp.degrees(jnp.sqrt(left / (1 + counted.sum() * (1 - left))))
    return Detection(jax.tree.map(lambda x: x[best], spins), phase_error, detected)


def _stands_out(rates: Array, power: Array, rate: Array, rows: int) -> Bool[Array, ""]:
    distance, resolution = jnp.abs(rates - jnp.abs(rate)), 360 / rows
    around = (distance > resolution) & (
        distance < jnp.maximum(0.75 * jnp.abs(rate), 7 * resolution)
    )
    typical = jnp.exp(jnp.mean(jnp.log(power), where=around & (rates > resolution)))
    return power[jnp.argmin(distance)] > _PROMINENCE * typical
