"""A spinning particle detector with a known background. The defaults are at Higuchi's scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfilter.background.channels import beat_period, split_record
from jaxfilter.background.removal import MOST_ROWS
from jaxfilter.background.shapes import Shape, Spin, piecewise_index, read_shapes
from jaxfilter.core import checks

INTENSITY_RATIO, TREND_RATIO = 48.0, 0.115
# Up the even energy steps, and down again.
PATTERN = (*range(0, 64, 2), *range(60, 0, -2))
SIDES = (0,) * 5 + (1,) * 5 + (0,) * 5 + (1,) * 5
SCAN_TIME, SPIN_PERIOD = 7.75, 8.014
MOST_SCANS, MOST_BURSTS = 20_000, 1000


class Simulated(NamedTuple):
    y: Float[Array, "..."]
    background: Float[Array, "..."]
    signal: Float[Array, "..."]  # the trend and the bursts
    envelope: Float[Array, "..."]


class Record(NamedTuple):
    """The truth has the shape of `counts`. The other fields are those of `split_record`."""

    counts: Float[Array, "samples 20"]
    background: Float[Array, "samples 20"]
    signal: Float[Array, "samples 20"]
    pattern: Int[np.ndarray, "62"]
    dt: float
    spin_period: float
    sides: Int[np.ndarray, "20"]


def simulate(
    key: PRNGKeyArray,
    rows: int = 512,
    *,
    dt: ArrayLike = SCAN_TIME,
    period: ArrayLike = 220.0,
    phase: ArrayLike = 0.0,
    strength: ArrayLike = 1.0,
    level: ArrayLike = 25.0,
    bursts: int = 0,
    shape: str | Shape = "cos",
    noise: str = "gaussian",
) -> Simulated:
    """One channel, whose signal starts at `level` counts, with noise of about σ = √`level`.

    The intensity starts at 150σ × `strength`, and its steps peak at τ_I² = 48 × `strength`².
    Each of the `bursts` is 20σ high and about 30 rows wide. `noise` is "gaussian" or "poisson".

    Args:
        key: A JAX random key.
        rows: How many samples.
        dt, period: The time between them, and the background's period.
        phase: In degrees, one sample before the first.
        strength, level, bursts, noise: As above.
        shape: As for `remove`, but only one, and not "piecewise".

    Returns:
        `y`, and the true `background`, `signal` and `envelope`.

    Example:
        >>> jf.background.simulate(jax.random.key(0), 128).y.shape
        (128,)
    """
    rows = checks.whole_number("rows", rows, most=MOST_ROWS)
    bursts = checks.whole_number("bursts", bursts, 0, MOST_BURSTS)
    counted = checks.one_of("noise", noise, ["gaussian", "poisson"]) == "poisson"
    rate = 360 * checks.number("dt", dt, True) / checks.number("period", period)
    spin = Spin.starting_at(jnp.asarray(rate), checks.number("phase", phase), rows)
    if piecewise_index(shape) is not None:
        raise ValueError("shape='piecewise' is estimated from data, so it cannot be simulated")
    f = read_shapes(shape, spin.rate.dtype)[0](spin.phases(rows))
    strength, level = checks.number("strength", strength), checks.number("level", level, True)
    return _draw(checks.random_key(key, "simulate"), strength * f, level, bursts, counted)


def _drawn(key: PRNGKeyArray, f: Array, level: Array, bursts: int, counted: bool) -> Simulated:
    walk_key, place_key, noise_key = jax.random.split(key, 3)
    rows, sigma = jnp.arange(len(f), dtype=f.dtype), jnp.sqrt(level)
    places = len(f) * jax.random.uniform(place_key, (1 + bursts, 1), f.dtype, 0.15, 0.85)
    envelope = 0.05 + 0.95 * jnp.exp(-(((rows - places[0]) / (0.15 * len(f))) ** 2) / 2)
    steps = jax.random.normal(walk_key, (2, len(f)), f.dtype)
    # Both walks are reflected at 0, as a count has no negative mean.
    intensity = jnp.abs(150 + jnp.cumsum(jnp.sqrt(INTENSITY_RATIO * envelope) * steps[0]))
    trend = jnp.abs(level + sigma * TREND_RATIO**0.5 * jnp.cumsum(steps[1]))
    signal = trend + 20 * sigma * jnp.exp(-(((rows - places[1:]) / 12) ** 2) / 2).sum(0)
    background = sigma * f * intensity
    if counted:
        y = jax.random.poisson(noise_key, jnp.maximum(background + signal, 0)).astype(f.dtype)
    else:
        y = background + signal + sigma * jax.random.normal(noise_key, f.shape, f.dtype)
    return Simulated(y, background, signal, envelope)


_draw = jax.jit(_drawn, static_argnums=(3, 4))


def simulate_record(key: PRNGKeyArray, scans: int = 512, *, noise: str = "poisson") -> Record:
    """Twenty detectors that scan 62 energy steps: 1240 channels, each with one burst.

    The background fades with energy, and the last detector of each five faces away from it. As in
    the paper, the source's drift makes the period 6% shorter than the beat of scan and spin.

    Args:
        key: A JAX random key.
        scans: How many.
        noise: "poisson" or "gaussian".

    Returns:
        The `counts`, the true `background` and `signal`, and the arguments for `split_record`.

    Example:
        >>> jf.background.simulate_record(jax.random.key(0), 2).counts.shape
        (124, 20)
    """
    scans = checks.whole_number("scans", scans, most=MOST_SCANS)
    layout = np.zeros((len(PATTERN), len(SIDES)))
    pattern, sides = np.array(PATTERN), np.array(SIDES)
    _, offsets, detectors, steps = split_record(layout, pattern, SCAN_TIME, SPIN_PERIOD, sides)
    strengths = np.array([0.6, 1.0, 0.5, 0.2, 0.0])[detectors % 5] * np.exp(-steps / 40)
    period = 0.9368 * beat_period(SCAN_TIME, SPIN_PERIOD)

    def channel(key: PRNGKeyArray, phase: ArrayLike, strength: ArrayLike) -> list[Array]:
        options: dict[str, Any] = {"period": period, "phase": 87.43 + phase, "strength": strength}
        return list(simulate(key, scans, **options, bursts=1, noise=noise)[:3])

    @jax.jit
    def record(key: PRNGKeyArray) -> list[Array]:
        parts = jax.vmap(channel)(jax.random.split(key, len(steps)), offsets, strengths)
        return [x.reshape(len(SIDES), -1, scans).T.reshape(-1, len(SIDES)) for x in parts]

    counts, background, signal = record(checks.random_key(key, "simulate_record"))
    return Record(counts, background, signal, pattern, SCAN_TIME, SPIN_PERIOD, sides)
