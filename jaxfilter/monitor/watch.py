"""Weighing change against no change on standardised values, and settling after an alarm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import linalg
from jaxfilter.core.pytree import choose
from jaxfilter.monitor import constants as c
from jaxfilter.monitor.changes import Changes
from jaxfilter.monitor.filters import Trend
from jaxfilter.monitor.tuning import Learnt, Tuning


class Verdict(NamedTuple):
    alarm: Bool[Array, ""]
    began: Int[Array, ""]
    change: Float[Array, ""]
    outlier: Float[Array, ""]
    level: Float[Array, "2"]  # and its standard deviation


class Watch(NamedTuple):
    tuning: Tuning
    changes: Changes
    is_far: Bool[Array, ""]  # whether the last value was, from its prediction

    @classmethod
    def at(cls, trend: Trend, learnt: Learnt, freedom: Array, row: Array) -> "Watch":
        tuning = Tuning.at(trend, learnt, freedom)
        first = jax.tree.map(lambda x: x[..., 0], tuning.filters)
        return cls(tuning, Changes.none(first, learnt, row), jnp.array(False))

    def updated(
        self, y: Array, elapsed: Array, row: Array, floor: Array, hazard: Array
    ) -> tuple["Watch", Verdict]:
        predicted = self.tuning.filters.predicted(elapsed)
        parent = self.tuning.likeliest(predicted)
        tuning, density, outlier = self.tuning.updated(predicted, y, floor)
        changes, densities = self.changes.opened(parent, y, elapsed, floor, hazard)
        changes = changes.dated(row, self.tuning.learnt).weighed(densities / density, outlier)

        lasting, (began, before) = changes.lasting, changes.likeliest
        probability = lasting.sum() / (1 + changes.odds.sum())
        changed = probability > c.REPORTED
        every = jax.tree.map(lambda *x: jnp.concatenate(x, -1), tuning.filters, changes.filters)
        weights = jnp.concatenate([tuning.weights * ~changed, lasting])
        weights /= weights.sum()
        trend, (error, variance) = every.merged(weights), parent.surprise(y)

        # The bank unlearns most of what the change did to it, and takes any rise in the noise.
        # Jumps are all the evidence that there is for heavy tails.
        kept = jnp.maximum(c.KEPT, tuning.filters.dynamics.leaps)
        learnt = before + kept * (tuning.learnt - before)
        rise = (weights * every.scale).sum() / (tuning.weights * learnt[0]).sum()
        learnt = learnt.at[0].multiply(jnp.maximum(rise, 1))
        freedom = 1 / (weights / every.freedom).sum()
        unclear = trend._replace(cov=trend.cov.at[1, 1].add(c.NEW_SLOPE**2 * parent.scale))
        settled = Watch(
            Tuning.at(unclear, learnt, freedom),
            changes._replace(odds=jnp.zeros_like(lasting)),
            jnp.array(False),
        )
        level = jnp.stack([trend.mean[0], linalg.root(trend.cov[0, 0])])
        verdict = Verdict(changed, began, probability, changes.outlier_probability(outlier), level)
        going_on = Watch(tuning, changes, error**2 > c.WIDE**2 * variance)
        return choose(changed, settled, going_on), verdict
