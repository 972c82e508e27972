"""The default monitor's row: its units, gaps, warming up, and values that repeat."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module, choose
from jaxfilter.monitor import constants as c
from jaxfilter.monitor.assessment import Assessment, assessed
from jaxfilter.monitor.warm_up import Recent, Units
from jaxfilter.monitor.watch import Verdict, Watch


class Run(NamedTuple):
    """Equal values in a row. A signal that has been flat keeps its run through a glitch."""

    value: Float[Array, ""]
    length: Int[Array, ""]
    away: Int[Array, ""]  # values since a flat signal left it
    left: Int[Array, ""]  # the row of the first of those

    def including(self, y: Array, row: Array, is_warm: Array) -> "Run":
        same, away = y == self.value, self.away + 1
        longer = self._replace(length=jnp.minimum(self.length + 1, c.WINDOW), away=0 * away)
        strayed = self._replace(away=away, left=jnp.where(away == 1, row, self.left))
        is_flat = ~is_warm & (self.length > c.LONGEST_BURST)
        return choose(same, longer, choose(is_flat, strayed, Run.of(y, row)))

    @classmethod
    def of(cls, y: Array, row: Array) -> "Run":
        return cls(y, jnp.int32(1), jnp.int32(0), row)


class Belief(NamedTuple):
    idle: Float[Array, ""]  # the time since the last value that was used
    run: Run
    recent: Recent
    level: Float[Array, "2"]  # the last level given out, and its standard deviation
    units: Units
    watch: Watch


class Robust(Module):
    """The default method. It has no settings."""


def first_belief(dtype: Any) -> Belief:
    recent, row = jax.tree.map(jnp.asarray, Recent.empty(dtype)), jnp.zeros((), int)
    zero, level = jnp.zeros((), dtype), jnp.array([0, jnp.inf], dtype)
    return Belief(zero, Run.of(zero, row), recent, level, *_started(recent, row))


def step(
    before: Belief, y: Array, elapsed: Array, row: Array, quiet_rows: Array
) -> tuple[Belief, Assessment]:
    observed, idle, warm = jnp.isfinite(y), before.idle + elapsed, before.recent.is_enough
    y, units = jnp.where(observed, y, 0), before.units
    run, recent = before.run.including(y, row, warm), before.recent.including(y, idle)
    watch, verdict = before.watch.updated(
        units.standardised(y),
        units.intervals(idle),
        row,
        _floor(recent, units, before.level[0]),
        1 / quiet_rows,
    )
    watching = Belief(0 * idle, run, recent, units.restored(verdict.level), units, watch)
    after, verdict = choose(warm, (watching, verdict), _warming(before, run, recent, y, row))

    # A sensor that drops out holds one wild value, which is one outlier until it has lasted.
    is_stuck = warm & before.watch.is_far & (run.length > 1) & (run.length <= c.LONGEST_BURST)
    passed = before._replace(idle=idle, run=choose(observed, run, before.run))
    nothing = Verdict(False, row, 0, observed & is_stuck, before.level)  # type: ignore[arg-type]
    after, verdict = choose(observed & ~is_stuck, (after, verdict), (passed, nothing))
    return after, assessed(*verdict[:-1], after.level)


def _warming(before: Belief, run: Run, recent: Recent, y: Array, row: Array) -> Any:
    """A flat signal has no noise to weigh a step against, so any that lasts is a change."""
    changed = run.away == c.LEAST_AGE
    outlier = ((run.away > 0) & ~changed).astype(y.dtype)
    afresh = Run.of(y, row), Recent.empty(y.dtype)
    verdict = Verdict(changed, run.left, changed.astype(y.dtype), outlier, before.level)
    run, recent = choose(changed, afresh, (run, recent))
    level = before.level.at[0].set(run.value)
    return Belief(0 * y, run, recent, level, *_started(recent, row)), verdict


def _floor(recent: Recent, units: Units, level: Array) -> Array:
    """The least scale of the variances."""
    eps = linalg.epsilon(level)
    least_step = jnp.maximum(recent.resolution, 4 * eps * (jnp.abs(level) + jnp.abs(units.origin)))
    return c.FLOOR * jnp.maximum(least_step / units.size, eps) ** 2


def _started(recent: Recent, row: Array) -> tuple[Units, Watch]:
    units, trend, noise = recent.start()
    zeros = jnp.zeros(c.CANDIDATES.shape[1], noise.dtype)
    learnt = jnp.stack([zeros + jnp.maximum(noise, _floor(recent, units, units.origin)), zeros])
    return units, Watch.at(trend, learnt, zeros + c.LEAST_FREEDOM, row)
