"""One row of the monitor, on a state of fixed size."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module
from jaxfilter.core.status import Status, first_failure
from jaxfilter.fitting.searches import choose
from jaxfilter.monitor.changes import Changes
from jaxfilter.monitor.filters import LEVEL
from jaxfilter.monitor.tuning import Tuning
from jaxfilter.monitor.warm_up import Recent, Units

# The fields of `State`, down to its arrays, are the format of a saved monitor.

ALARM_PROBABILITY = 0.5
_CHANGES_PER_FALSE_ALARM = 10
_USUAL_ROWS = 16
_LONGEST_GAP = 1000.0  # usual intervals; a longer one counts as this
# Whole numbers can stay the same for long, but a change by one is never more than 2σ.
_FLOOR = 0.25
# An alarm comes before the new slope is clear: its variance, over the noise's.
_NEW_SLOPE = 0.01


class State(Module):
    """A monitor between two rows. `rows` counts them, and a failure stays in `status`."""

    quiet_rows: Float[Array, ""]
    rows: Int[Array, ""]
    status: Int[Array, ""]
    _idle: Float[Array, ""]  # the time since the last value
    _level: Float[Array, "2"]  # the last level given out, and its standard deviation
    _recent: Recent
    _units: Units
    _tuning: Tuning
    _changes: Changes
    _usual: Float[Array, ""]  # a slow and robust mean


class Reading(Module):
    """What the monitor says of a row, from that row and those before it."""

    alarm: Bool[Array, "*T"]
    change_index: Int[Array, "*T"]  # -1 without an alarm
    change_probability: Float[Array, "*T"]
    outlier_probability: Float[Array, "*T"]
    level: Float[Array, "*T"]
    level_std: Float[Array, "*T"]  # inf until the monitor has warmed up


def first_state(quiet_rows: Float[Array, ""]) -> State:
    recent, rows = jax.tree.map(jnp.asarray, Recent.empty(quiet_rows.dtype)), jnp.zeros((), int)
    level = jnp.array([0, jnp.inf], quiet_rows.dtype)
    status = first_failure((~(quiet_rows > 0), Status.INVALID_MODEL))
    return State(quiet_rows, rows, status, 0 * quiet_rows, level, recent, *_started(recent, rows))


def advance(state: State, y: Float[Array, ""], elapsed: Float[Array, ""]) -> tuple[State, Reading]:
    invalid = jnp.isinf(y) | ~(jnp.isfinite(elapsed) & (elapsed >= 0))
    observed, idle = jnp.isfinite(y), state._idle + jnp.where(invalid, 0, elapsed)
    y, units, warm = jnp.where(observed, y, 0), state._units, state._recent.is_enough
    recent = state._recent.including(y, idle)

    reach = jnp.finfo(y.dtype).max ** 0.2  # so that no power of a wild value overflows
    z = jnp.clip((y - units.origin) / units.size, -reach, reach)
    intervals = jnp.minimum(idle / units.interval, _LONGEST_GAP)
    rounding = 4 * linalg.epsilon(y) * (jnp.abs(state._level[0]) + jnp.abs(units.origin))
    floor = jnp.maximum(
        _FLOOR * (jnp.maximum(recent.resolution, rounding) / units.size) ** 2, reach**-2
    )
    steady, freedom = state._tuning.likeliest(floor), state._tuning.freedom
    tuning, density, wild = state._tuning.updated(z, intervals, floor)
    hazard = _CHANGES_PER_FALSE_ALARM / state.quiet_rows
    changes = state._changes.updated(
        z, intervals, state.rows, steady, freedom, hazard, density, wild
    )

    lasting, (began, origin) = changes.lasting, changes.likeliest
    probability = lasting.sum() / (1 + changes.odds.sum())
    alarm, earlier = probability > ALARM_PROBABILITY, changes.odds[3:]
    outlier = (wild + (earlier * changes.filters.outlier[3:]).sum()) / (1 + earlier.sum())
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair, -1), tuning.filters, changes.filters)
    weights = jnp.concatenate([tuning.weights * ~alarm, lasting])
    best = both.merged(weights / weights.sum())

    new = best.widened([0, 1, 0], _NEW_SLOPE * (steady[1].noise + steady[1].swing))
    settled = Changes.none(new, state.rows, changes.burst), new.repeated(len(tuning.scales))
    changes, filters = choose(alarm, settled, (changes, tuning.filters))
    # The filters may follow a burst unawares. Its end, back at the usual level, is then no news.
    returned = 3 * jnp.abs(z - state._usual) < jnp.abs(origin - state._usual)
    pull = 2 * jnp.sqrt(steady[1].noise + steady[1].level + steady[1].swing)
    usual = state._usual + jnp.clip(z - state._usual, -pull, pull) / _USUAL_ROWS
    usual = jnp.where(alarm, z, usual)
    running = units, tuning._replace(filters=filters), changes, usual
    alarm, probability = alarm & ~returned, probability * ~returned
    level = units.size * jnp.stack([best.mean[LEVEL], linalg.root(best.cov[LEVEL, LEVEL])])
    level = level.at[0].add(units.origin)
    level = jnp.where(warm, level, state._level.at[0].set(y))
    after: Any = 0 * idle, level, recent, *choose(warm, running, _started(recent, state.rows))
    before = idle, state._level, state._recent, units, state._tuning, state._changes, state._usual

    status = first_failure(
        (state.status != Status.OK, state.status), (invalid, Status.INVALID_DATA)
    )
    state = State(state.quiet_rows, state.rows + 1, status, *choose(observed, after, before))
    judged = observed & warm
    return state, Reading(
        alarm=alarm & judged,
        change_index=jnp.where(alarm & judged, began, -1),
        change_probability=jnp.where(judged, probability, 0),
        outlier_probability=jnp.where(judged, outlier, 0),
        level=state._level[0],
        level_std=state._level[1],
    )


def _started(recent: Recent, row: Array) -> tuple[Units, Tuning, Changes, Array]:
    units, start, noise = recent.start()
    return units, Tuning.first(start, noise), Changes.none(start, row, 0 * noise), 0 * noise
