"""Many channels of one spinning instrument (§5)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.background import spectrum
from jaxfilter.background.removal import Removal, read_arguments, remove_one, standardised
from jaxfilter.background.shapes import ShapeChoice, direction, wrapped
from jaxfilter.background.spectrum import Hint
from jaxfilter.core import checks
from jaxfilter.parallel.batch import Progress, batch

# The channels that fit the period, and a CPU's chunks, so that one program serves all.
_CHUNK = 62


class Channels(NamedTuple):
    """Channel c is at place c % len(pattern) of the scan, on detector c // len(pattern)."""

    values: Float[np.ndarray, "T C"]
    offsets: Float[np.ndarray, " C"]  # of the phase, in degrees
    detectors: Int[np.ndarray, " C"]
    steps: Int[np.ndarray, " C"]


def beat_period(dt: float, spin_period: float) -> float:
    """(2.1): the signed period with which samples `dt` apart go round a spin.

    Args:
        dt: The time between samples.
        spin_period: The time of one turn.

    Returns:
        The period, in the same units.

    Example:
        >>> round(jf.background.beat_period(1.0, 0.8), 3)
        4.0
    """
    turns = float(checks.number("dt", dt, True) / checks.number("spin_period", spin_period, True))
    if turns == round(turns):
        raise ValueError("dt is a multiple of spin_period, so every row has the same phase")
    return dt / (turns - round(turns))


def split_record(
    record: ArrayLike, pattern: ArrayLike, dt: float, spin_period: float, sides: ArrayLike = 0
) -> Channels:
    """Split a raw record into one evenly spaced series for each detector and place in the scan.

    Args:
        record: (samples, detectors), from the start of a scan. A last part-scan is padded with NaN.
        pattern: The energy step at each place in a scan.
        dt: The time of one whole scan.
        spin_period: The time of one turn.
        sides: 0 or 1 for each detector. Those on side 1 look the opposite way.

    Returns:
        The `values`, (T, C), and each channel's `offsets`, `detectors` and `steps`.

    Example:
        >>> jf.background.split_record(np.ones((8, 3)), [0, 1], 1.0, 1.1).values.shape
        (4, 6)
    """
    values, steps = np.asarray(checks.real_array("record", record)), np.asarray(pattern)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"record must have shape (samples, detectors); got {values.shape}")
    values = values.reshape(len(values), -1)
    if steps.ndim != 1 or steps.dtype.kind not in "iu" or not 0 < len(steps) <= len(values):
        raise ValueError(f"pattern must list 1 to {len(values):,} whole numbers; got {pattern!r}")
    count, side = values.shape[1], np.asarray(sides)
    if side.shape not in ((), (count,)) or not np.isin(side, [0, 1]).all():
        raise ValueError(f"sides must be 0 or 1 for each of the {count} detectors; got {sides!r}")
    beat_period(dt, spin_period)
    values = np.pad(values, ((0, -len(values) % len(steps)), (0, 0)), constant_values=np.nan)
    by_detector = values.reshape(-1, len(steps), count).swapaxes(1, 2)
    detectors, places = np.divmod(np.arange(count * len(steps)), len(steps))
    turns = np.broadcast_to(side, count)[detectors] / 2 + places / len(steps) * dt / spin_period
    offsets = np.asarray(wrapped(360 * turns))
    return Channels(by_detector.reshape(len(by_detector), -1), offsets, detectors, steps[places])


def remove_all(
    y: ArrayLike,
    dt: ArrayLike,
    period: ArrayLike | None = None,
    *,
    offsets: ArrayLike | None = None,
    shape: ShapeChoice = ("cos", "cos2"),
    orders: Any = (1, 1),
    burn_in: int = 16,
    noise: str = "auto",
    progress: Progress | None = None,
) -> Removal:
    """`remove` for each column of `y`, (T, C), with one period. Results have channels first.

    A channel that fails gets a status and NaN, and spoils no other. `offsets` are the channels'
    phases in degrees up to a common shift, as from `split_record`; `period` must then have the
    right sign. Each phase is refined from there.

    Args:
        y: (T, C).
        dt, period, shape, orders, burn_in, noise: As for `remove`.
        offsets: (C,), or None if the phases are unrelated.
        progress: As for `jf.batch`.

    Returns:
        What `remove` does, with a first axis for the channels.

    Example:
        >>> y = jf.background.simulate(jax.random.key(0), 128).y
        >>> jf.background.remove_all(y[:, None], 7.75, 220.0).cleaned.shape
        (1, 128)
    """
    y = checks.real_array("y", y)
    if y.ndim != 2 or not y.size:
        raise ValueError(f"y must have shape (T, C), with a column for each channel; got {y.shape}")
    count = y.shape[1]
    choices, dt, hint = read_arguments(y, dt, period, shape, orders, burn_in, noise)
    known = jnp.full(count, jnp.nan) if offsets is None else checks.real_array("offsets", offsets)
    if known.shape != (count,):
        raise ValueError(f"offsets must have shape ({count},), one a channel; got {known.shape}")
    rows, known = jnp.asarray(y.T), jnp.asarray(known, dt.dtype)

    def run(channels: Array, hint: Hint, progress: Progress | None = None) -> Removal:
        hints = jax.tree.map(lambda x: jnp.broadcast_to(x, len(channels)), hint)
        return batch(
            lambda pair: remove_one(choices, pair[0], dt, pair[1]),
            (channels, hints),
            chunk=_CHUNK if jax.default_backend() == "cpu" else None,
            progress=progress,
        )

    size = -(-count // -(-count // _CHUNK))
    strongest, pooled = _strongest(rows, hint, size)
    pilot = run(rows[strongest], hint)
    return run(rows, _shared(pilot, pooled, dt, known, strongest), progress)


@functools.partial(jax.jit, static_argnums=2)
def _strongest(
    rows: Float[Array, "C T"], hint: Hint, size: int
) -> tuple[Int[Array, " size"], Float[Array, ""]]:
    """The channels with the most power at the peak of all their periodograms, and that peak."""

    def shares(y: Array) -> tuple[Array, Array]:
        rates, power = spectrum.periodogram(standardised(y)[0])
        return rates, jnp.nan_to_num(power / power.sum())

    rates, power = jax.vmap(shares, out_axes=(None, 0))(rows)
    rate = spectrum.peak(rates, power.sum(0), hint)
    at = jnp.argmin(jnp.abs(rates - jnp.abs(rate)))
    return jnp.argsort(-power[:, at])[:size], rate


@jax.jit
def _shared(pilot: Removal, pooled: Array, dt: Array, offsets: Array, chosen: Array) -> Hint:
    """The pilot channels' median rate, and (5.1) about their mean phase."""
    rates = jnp.where(pilot.detected, 360 * dt / pilot.period, jnp.nan)
    rate = jnp.nan_to_num(jnp.nanquantile(rates, 0.5, method="lower"), nan=pooled)
    first = offsets + direction(
        pilot.detected, jnp.where(pilot.detected, pilot.phase - offsets[chosen], 0)
    )
    return Hint(jnp.abs(rate), jnp.abs(rate), jnp.sign(rate), first)
