"""One row of the monitor, on a state of fixed size: its units, gaps and warming up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module, choose, replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.monitor.warm_up import Recent, Units
from jaxfilter.monitor.watch import Assessment, Watch

# The prior rate of changes over that of false alarms. Simulated quiet signals give about 40.
_CHANGES_PER_FALSE_ALARM = 10
_LONGEST_GAP = 1000.0  # usual intervals; a longer one counts as this
# Whole numbers can stay the same for long, but a change by one is never more than 2σ.
_FLOOR = 0.25


class _Learnt(NamedTuple):
    idle: Float[Array, ""]  # the time since the last value
    recent: Recent
    level: Float[Array, "2"]  # the last level given out, and its standard deviation
    units: Units
    watch: Watch


class MonitorState(Module):
    """A monitor between two rows. `rows` counts them, and a failure stays in `status`."""

    quiet_rows: Float[Array, ""]
    rows: Int[Array, ""]
    status: Int[Array, ""]
    belief: _Learnt


def first_state(quiet_rows: Float[Array, ""]) -> MonitorState:
    recent, rows = jax.tree.map(jnp.asarray, Recent.empty(quiet_rows.dtype)), jnp.zeros((), int)
    level = jnp.array([0, jnp.inf], quiet_rows.dtype)
    status = first_failure((~(quiet_rows > 0), Status.INVALID_MODEL))
    belief = _Learnt(0 * quiet_rows, recent, level, *_started(recent, rows))
    return MonitorState(quiet_rows, rows, status, belief)


def advance(
    state: MonitorState, y: Float[Array, ""], elapsed: Float[Array, ""]
) -> tuple[MonitorState, Assessment]:
    before = state.belief
    invalid = jnp.isinf(y) | ~(jnp.isfinite(elapsed) & (elapsed >= 0))
    observed, idle = jnp.isfinite(y), before.idle + jnp.where(invalid, 0, elapsed)
    y, units, warm = jnp.where(observed, y, 0), before.units, before.recent.is_enough
    recent = before.recent.including(y, idle)

    reach = jnp.finfo(y.dtype).max ** 0.2  # so that no power of a wild value overflows
    rounding = 4 * linalg.epsilon(y) * (jnp.abs(before.level[0]) + jnp.abs(units.origin))
    least_step = jnp.maximum(jnp.maximum(recent.resolution, rounding) / units.size, 1 / reach)
    watch, assessment = before.watch.updated(
        jnp.clip((y - units.origin) / units.size, -reach, reach),
        jnp.minimum(idle / units.interval, _LONGEST_GAP),
        state.rows,
        _FLOOR * least_step**2,
        _CHANGES_PER_FALSE_ALARM / state.quiet_rows,
    )
    level = jnp.stack(
        [units.origin + units.size * assessment.level, units.size * assessment.level_std]
    )
    starting = before.level.at[0].set(y), *_started(recent, state.rows)
    after = _Learnt(0 * idle, recent, *choose(warm, (level, units, watch), starting))
    belief = choose(observed, after, before._replace(idle=idle))

    status = first_failure(
        (state.status != Status.OK, state.status), (invalid, Status.INVALID_DATA)
    )
    state = MonitorState(state.quiet_rows, state.rows + 1, status, belief)
    assessment = choose(observed & warm, assessment, Assessment(False, -1, 0, 0, 0, 0))  # type: ignore[arg-type]
    return state, replace(assessment, level=belief.level[0], level_std=belief.level[1])


def _started(recent: Recent, row: Array) -> tuple[Units, Watch]:
    units, start, noise = recent.start()
    return units, Watch.first(start, noise, row)
