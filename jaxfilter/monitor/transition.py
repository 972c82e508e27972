"""One row of a monitor, on a state of fixed size."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core.pytree import Module, replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.monitor import daumer, robust
from jaxfilter.monitor.assessment import Assessment
from jaxfilter.monitor.season import Season


class MonitorState(Module):
    """A monitor between two rows. `rows` counts them, and a failure stays in `status`."""

    quiet_rows: Float[Array, ""]
    rows: Int[Array, ""]
    status: Int[Array, ""]
    method: Any
    season: Season | None
    belief: Any


def first_state(quiet_rows: Float[Array, ""], method: Any, period: int | None) -> MonitorState:
    status, dtype = first_failure((~(quiet_rows > 0), Status.INVALID_MODEL)), quiet_rows.dtype
    season = Season.unknown(period, dtype) if period else None
    is_papers = isinstance(method, daumer.Daumer)
    belief = daumer.first_belief(method, dtype) if is_papers else robust.first_belief(dtype)
    return MonitorState(quiet_rows, jnp.zeros((), int), status, method, season, belief)


def advance(
    state: MonitorState, y: Float[Array, ""], elapsed: Float[Array, ""]
) -> tuple[MonitorState, Assessment]:
    invalid = jnp.isinf(y) | ~(jnp.isfinite(elapsed) & (elapsed >= 0))
    status = first_failure(
        (state.status != Status.OK, state.status), (invalid, Status.INVALID_DATA)
    )
    y, elapsed = jnp.where(jnp.isinf(y), jnp.nan, y), jnp.where(invalid, 0, elapsed)
    season, y = state.season.adjusted(y, state.rows) if state.season else (None, y)
    is_papers = isinstance(state.method, daumer.Daumer)
    step: Any = partial(daumer.step, state.method) if is_papers else robust.step
    belief, assessment = step(state.belief, y, elapsed, state.rows, state.quiet_rows)
    after = replace(state, rows=state.rows + 1, status=status, season=season, belief=belief)
    return after, assessment
