"""The monitor on an array or a stream. Both run the same transition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.core import checks
from jaxfilter.core.programs import compiled
from jaxfilter.core.status import raise_on_failure
from jaxfilter.monitor.transition import State, advance, first_state
from jaxfilter.monitor.watch import Reading

QUIET_ROWS, FEWEST_QUIET_ROWS, MOST_QUIET_ROWS = 5000, 500, 10**9


class Readings(Reading):
    """`state` goes on from the last row."""

    status: Int[Array, ""]
    state: State


def run(
    y: ArrayLike, times: ArrayLike | None = None, *, quiet_rows: ArrayLike = QUIET_ROWS
) -> Readings:
    """Watch one signal for changes of level or slope. Row t's output uses no later row.

    Args:
        y: (T,), in any units, with NaN for a missing value. For many signals use `jf.batch`.
        times: (T,) numbers or NumPy dates that never decrease, if the rows are not evenly spaced.
        quiet_rows: The sensitivity: with no change, expect at least this many rows for each false
            alarm. Lower it for earlier alarms on smaller changes.
    """
    y = checks.observations(y, 1)[:, 0]
    dtype = jax.dtypes.canonicalize_dtype(y.dtype)
    elapsed = np.ones(len(y), dtype) if times is None else _intervals(times, len(y)).astype(dtype)
    state, readings = _run(_quiet_rows(quiet_rows).astype(dtype), y, elapsed)
    raise_on_failure(state.status)
    return Readings(**vars(readings), status=state.status, state=state)


def start(*, quiet_rows: ArrayLike = QUIET_ROWS) -> State:
    """A monitor before its first row."""
    return _start(_quiet_rows(quiet_rows).astype(checks.default_float()))


def step(state: State, y_t: ArrayLike, elapsed: ArrayLike = 1.0) -> tuple[State, Reading]:
    """Take in one value, which came `elapsed` after the row before, in any fixed unit of time."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from jf.monitor; got {type(state).__name__}")
    elapsed = checks.number("elapsed", elapsed)
    if not checks.is_traced(elapsed) and elapsed < 0:
        raise ValueError(f"elapsed must not be negative; got {elapsed}")
    return _step(state, checks.row("y_t", y_t, 1), elapsed)


def _quiet_rows(value: Any) -> Float[Array, ""]:
    rows = checks.number("quiet_rows", value)
    if not checks.is_traced(rows) and not FEWEST_QUIET_ROWS <= rows <= MOST_QUIET_ROWS:
        raise ValueError(
            f"quiet_rows must be from {FEWEST_QUIET_ROWS} to {MOST_QUIET_ROWS:,}; got {value}"
        )
    return rows


def _intervals(times: Any, rows: int) -> Float[Array, " T"]:
    """Host data are differenced in float64, as float32 cannot hold a clock's time."""
    if checks.is_traced(times):
        times, numpy = checks.real_array("times", times), jnp
    else:
        times, numpy = np.asarray(times), np  # type: ignore[misc]
        if times.dtype.kind in "mM" and times.size:
            times = (times - times.flat[0]) / np.timedelta64(1, "s")
        times = checks.real_array(
            "times", times.astype(float) if times.dtype.kind in "iu" else times
        )
    if times.shape != (rows,):
        raise ValueError(f"times must have shape ({rows},), one for each row; got {times.shape}")
    intervals = numpy.diff(times, prepend=times[:1])
    if (
        not checks.is_traced(intervals)
        and (wrong := ~np.isfinite(intervals) | (intervals < 0)).any()
    ):
        raise ValueError(f"times must be finite and never decrease; see times[{wrong.argmax()}]")
    return intervals


_start = jax.jit(first_state)


@compiled()
def _step(state: State, y: Float[Array, "1"], elapsed: Float[Array, ""]) -> tuple[State, Reading]:
    dtype = state.quiet_rows.dtype
    return advance(state, y[0].astype(dtype), elapsed.astype(dtype))


@compiled()
def _run(quiet_rows: Array, y: Array, elapsed: Array) -> tuple[State, Reading]:
    return lax.scan(lambda state, row: advance(state, *row), first_state(quiet_rows), (y, elapsed))
