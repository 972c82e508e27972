"""Weighing change against no change on standardised values, and settling after an alarm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module, choose
from jaxfilter.monitor.changes import Changes, Outset
from jaxfilter.monitor.filters import LEVEL, Filters
from jaxfilter.monitor.tuning import Tuning

ALARM_PROBABILITY = 0.5
# An alarm comes before the new slope is clear: its variance, over the noise's.
_NEW_SLOPE = 0.01
_USUAL_ROWS = 16


class Assessment(Module):
    """What the monitor says of a row, from that row and those before it."""

    alarm: Bool[Array, "*T"]
    change_index: Int[Array, "*T"]  # -1 without an alarm
    change_probability: Float[Array, "*T"]
    outlier_probability: Float[Array, "*T"]
    level: Float[Array, "*T"]
    level_std: Float[Array, "*T"]  # inf until the monitor has warmed up


class Watch(NamedTuple):
    tuning: Tuning
    changes: Changes
    usual: Float[Array, ""]  # a slow and robust mean

    @classmethod
    def first(cls, start: Filters, noise: Array, row: Array) -> "Watch":
        tuning, zero = Tuning.first(start, noise), jnp.zeros_like(noise)
        return cls(tuning, Changes.none(start, Outset(row, zero, tuning.learnt), zero), zero)

    def updated(
        self, y: Array, elapsed: Array, row: Array, floor: Array, hazard: Array
    ) -> tuple["Watch", Assessment]:
        parent, dynamics = self.tuning.likeliest(floor)
        parent, freedom = parent.predicted(dynamics, elapsed), self.tuning.freedom
        here = Outset(row, y - parent.surprise(y, floor)[0], self.tuning.learnt)
        tuning, density, outlier = self.tuning.updated(y, elapsed, floor)
        changes = self.changes.updated(
            y, elapsed, here, (parent, dynamics), freedom, hazard, density, outlier
        )

        lasting, outset = changes.lasting, changes.likeliest
        probability = lasting.sum() / (1 + changes.odds.sum())
        changed = probability > ALARM_PROBABILITY
        every = jax.tree.map(lambda *x: jnp.concatenate(x, -1), tuning.filters, changes.filters)
        weights = jnp.concatenate([tuning.weights * ~changed, lasting])
        best, noise = every.merged(weights / weights.sum()), dynamics.noise + dynamics.swing

        new = best.widened([0, 1, 0], _NEW_SLOPE * noise)
        settled = Watch(
            tuning.restarted(new, outset.learnt), Changes.none(new, here, changes.burst), y
        )
        pull = 2 * jnp.sqrt(noise + dynamics.level)
        usual = self.usual + jnp.clip(y - self.usual, -pull, pull) / _USUAL_ROWS
        # The filters may follow a burst unawares. Its end, back at the usual level, is no news.
        news = 3 * jnp.abs(y - self.usual) >= jnp.abs(outset.expected - self.usual)
        return choose(changed, settled, Watch(tuning, changes, usual)), Assessment(
            alarm=changed & news,
            change_index=jnp.where(changed & news, outset.row, -1),
            change_probability=jnp.where(news | ~changed, probability, 0),
            outlier_probability=changes.outlier_probability(outlier),
            level=best.mean[LEVEL],
            level_std=linalg.root(best.cov[LEVEL, LEVEL]),
        )
