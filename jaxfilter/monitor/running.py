"""The monitor on an array or a stream. Both run the same transition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks
from jaxfilter.core.labels import Labelled, Labels, with_labels
from jaxfilter.core.status import raise_on_failure
from jaxfilter.monitor.assessment import Assessment
from jaxfilter.monitor.daumer import Daumer
from jaxfilter.monitor.robust import Robust
from jaxfilter.monitor.transition import MonitorState, advance, first_state

QUIET_ROWS, FEWEST_QUIET_ROWS, MOST_QUIET_ROWS = 5000, 500, 10**9
LONGEST_SEASON = 100_000
METHODS = {"robust": Robust, "daumer": Daumer}


class Assessments(Assessment, Labelled):
    """`state` goes on from the last row."""

    status: Int[Array, ""]
    state: MonitorState


def run(
    y: ArrayLike,
    times: ArrayLike | None = None,
    *,
    quiet_rows: ArrayLike = QUIET_ROWS,
    method: str | Daumer = "robust",
    season: int | None = None,
) -> Assessments:
    """Watch one signal for changes of level or slope. Row t's output uses no later row.

    Args:
        y: (T,), in any units, with NaN for a missing value. For many signals use `jf.batch`.
        times: (T,) numbers or NumPy dates that never decrease, if the rows are not evenly spaced.
        quiet_rows: The sensitivity: with no change, expect at least this many rows for each false
            alarm. Lower it for earlier alarms on smaller changes.
        method: "robust", or the paper's: "daumer", or a `Daumer` with settings of your own.
        season: The rows in a cycle that is no change, up to 100,000. Rows must be evenly spaced,
            with NaN for a gap. Watching starts after three and a half cycles.

    Returns:
        `alarm`, `change_index`, `change_probability`, `outlier_probability`, `level` and
        `level_std`, each (T,); and the last `state`. The paper's method also gives `noise_var`,
        `discount` and `change_posterior`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.monitor.run(y).alarm.shape
        (40,)
    """
    labels, y = Labels.in_row_order(y), checks.observations(y, 1)[:, 0]
    dtype = jax.dtypes.canonicalize_dtype(y.dtype)
    elapsed = np.ones(len(y), dtype) if times is None else _intervals(times, len(y)).astype(dtype)
    if season and not checks.is_traced(elapsed):
        _require_even(elapsed[1:])
    quiet_rows = checked_quiet_rows(quiet_rows).astype(dtype)
    state, assessments = _run(checked_season(season), quiet_rows, _method(method), y, elapsed)
    raise_on_failure(state.status)
    found = Assessments(**vars(assessments), status=state.status, state=state)
    return with_labels(found, labels, data=y)


def start(
    *,
    quiet_rows: ArrayLike = QUIET_ROWS,
    method: str | Daumer = "robust",
    season: int | None = None,
) -> MonitorState:
    """A monitor before its first row.

    Args:
        quiet_rows: As for `run`.
        method: As for `run`.
        season: As for `run`.

    Returns:
        A state for `step`.

    Example:
        >>> state = jf.monitor.start(quiet_rows=1000)
    """
    quiet_rows = checked_quiet_rows(quiet_rows).astype(checks.default_float())
    return _start(quiet_rows, _method(method), checked_season(season))


def step(
    state: MonitorState, y_t: ArrayLike, elapsed: ArrayLike = 1.0
) -> tuple[MonitorState, Assessment]:
    """Take in one value, which came `elapsed` after the row before, in any fixed unit of time.

    Args:
        state: From `start`, `run` or the last step.
        y_t: The value, or NaN.
        elapsed: 0 or more.

    Returns:
        The next state, and what `run` gives of one value.

    Example:
        >>> state, now = jf.monitor.step(jf.monitor.start(), 72.0)
        >>> bool(now.alarm)
        False
    """
    if not isinstance(state, MonitorState):
        raise TypeError(f"state must come from jf.monitor; got {type(state).__name__}")
    elapsed = checks.number("elapsed", elapsed)
    if not checks.is_traced(elapsed) and elapsed < 0:
        raise ValueError(f"elapsed must not be negative; got {elapsed}")
    return _step(state, checks.row("y_t", y_t, 1), elapsed)


def _method(method: Any) -> Any:
    if isinstance(method, tuple(METHODS.values())):
        return method
    return METHODS[checks.one_of("method", method, METHODS)]()


def checked_season(season: Any) -> int | None:
    return None if season is None else checks.whole_number("season", season, 2, LONGEST_SEASON)


def _require_even(intervals: Any) -> None:
    if len(intervals) and (uneven := intervals > 1.5 * np.median(intervals)).any():
        raise ValueError(
            f"a season counts rows, but rows are absent before times[{uneven.argmax() + 1}]; "
            "give each of them a NaN"
        )


def checked_quiet_rows(value: Any) -> Float[Array, ""]:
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


_start = jax.jit(first_state, static_argnums=2)


@compiled()
def _step(
    state: MonitorState, y: Float[Array, "1"], elapsed: Float[Array, ""]
) -> tuple[MonitorState, Assessment]:
    dtype = state.quiet_rows.dtype
    return advance(state, y[0].astype(dtype), elapsed.astype(dtype))


@compiled(settings=1)
def _run(
    season: int | None, quiet_rows: Array, method: Any, y: Array, elapsed: Array
) -> tuple[MonitorState, Assessment]:
    first = first_state(quiet_rows, method, season)
    return lax.scan(lambda state, row: advance(state, *row), first, (y, elapsed))
