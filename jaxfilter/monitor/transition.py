"""One row of the monitor, on a state of fixed size: its units, gaps and warming up."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module, choose, replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.monitor.warm_up import Recent, Units
from jaxfilter.monitor.watch import Reading, Watch

# The fields of `State`, down to its arrays, are the format of a saved monitor.

# The prior rate of changes over that of false alarms. Simulated quiet signals give about 40.
_CHANGES_PER_FALSE_ALARM = 10
_LONGEST_GAP = 1000.0  # usual intervals; a longer one counts as this
# Whole numbers can stay the same for long, but a change by one is never more than 2σ.
_FLOOR = 0.25


class State(Module):
    """A monitor between two rows. `rows` counts them, and a failure stays in `status`."""

    quiet_rows: Float[Array, ""]
    rows: Int[Array, ""]
    status: Int[Array, ""]
    _idle: Float[Array, ""]  # the time since the last value
    _recent: Recent
    _level: Float[Array, "2"]  # the last level given out, and its standard deviation
    _units: Units
    _watch: Watch


def first_state(quiet_rows: Float[Array, ""]) -> State:
    recent, rows = jax.tree.map(jnp.asarray, Recent.empty(quiet_rows.dtype)), jnp.zeros((), int)
    level = jnp.array([0, jnp.inf], quiet_rows.dtype)
    status = first_failure((~(quiet_rows > 0), Status.INVALID_MODEL))
    return State(quiet_rows, rows, status, 0 * quiet_rows, recent, level, *_started(recent, rows))


def advance(state: State, y: Float[Array, ""], elapsed: Float[Array, ""]) -> tuple[State, Reading]:
    invalid = jnp.isinf(y) | ~(jnp.isfinite(elapsed) & (elapsed >= 0))
    observed, idle = jnp.isfinite(y), state._idle + jnp.where(invalid, 0, elapsed)
    y, units, warm = jnp.where(observed, y, 0), state._units, state._recent.is_enough
    recent = state._recent.including(y, idle)

    reach = jnp.finfo(y.dtype).max ** 0.2  # so that no power of a wild value overflows
    rounding = 4 * linalg.epsilon(y) * (jnp.abs(state._level[0]) + jnp.abs(units.origin))
    least_step = jnp.maximum(jnp.maximum(recent.resolution, rounding) / units.size, 1 / reach)
    watch, reading = state._watch.updated(
        jnp.clip((y - units.origin) / units.size, -reach, reach),
        jnp.minimum(idle / units.interval, _LONGEST_GAP),
        state.rows,
        _FLOOR * least_step**2,
        _CHANGES_PER_FALSE_ALARM / state.quiet_rows,
    )
    level = jnp.stack([units.origin + units.size * reading.level, units.size * reading.level_std])
    starting = state._level.at[0].set(y), *_started(recent, state.rows)
    after: Any = 0 * idle, recent, *choose(warm, (level, units, watch), starting)
    before = idle, state._recent, state._level, units, state._watch

    status = first_failure(
        (state.status != Status.OK, state.status), (invalid, Status.INVALID_DATA)
    )
    state = State(state.quiet_rows, state.rows + 1, status, *choose(observed, after, before))
    reading = choose(observed & warm, reading, Reading(False, -1, 0, 0, 0, 0))  # type: ignore[arg-type]
    return state, replace(reading, level=state._level[0], level_std=state._level[1])


def _started(recent: Recent, row: Array) -> tuple[Units, Watch]:
    units, start, noise = recent.start()
    return units, Watch.first(start, noise, row)
