"""A bank of filters, along the last axis of each array.

The state is a level, its slope, and a swing about it that dies away: y = level + swing + noise.
Without the swing, the slow noise of an averaging sensor would pass for a wandering level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.backend import series
from jaxfilter.gaussian.recursions import joseph, outer
from jaxfilter.monitor import constants as c

Each = Float[Array, "*filters"]
Vectors = Float[Array, "3 *filters"]
Matrices = Float[Array, "3 3 *filters"]
LEVEL, SLOPE, SWING = range(3)


class Dynamics(NamedTuple):
    """Variances for one usual interval, over a filter's scale, and what is left of a swing then."""

    noise: Each
    level: Each
    slope: Each
    swing: Each
    persistence: Each
    leaps: Each  # 1 if a wild value moves the level, and 0 if it is an outlier


class Filters(NamedTuple):
    mean: Vectors
    cov: Matrices
    outlier: Each  # the probability that the last value was one
    wildness: Each  # that times its squared error, which is the size to expect of the next
    scale: Each  # the conjugate estimate of the factor on all variances (§4.3)
    freedom: Each  # how many values that is worth
    dynamics: Dynamics

    @property
    def signal(self) -> tuple[Each, Each]:
        """The mean and the variance of the level with its swing."""
        return _seen(self.mean), jnp.maximum(_seen(_seen(self.cov)), 0)

    @property
    def noise(self) -> Each:
        return self.scale * self.dynamics.noise

    def surprise(self, y: Array) -> tuple[Each, Each]:
        """The error of the prediction of `y`, and its variance."""
        mean, variance = self.signal
        return y - mean, variance + self.noise

    def widened(self, direction: list[ArrayLike], variance: Each) -> "Filters":
        vector = jnp.stack(jnp.broadcast_arrays(*direction, variance)[:3])
        return self._replace(cov=self.cov + outer(vector, vector) * variance)

    def predicted(self, elapsed: Array) -> "Filters":
        _, level, slope, _, persistence, _ = self.dynamics
        kept = jnp.exp(elapsed * series.log(persistence))

        def moved(x: Array) -> Array:
            return jnp.stack([x[LEVEL] + elapsed * x[SLOPE], x[SLOPE], kept * x[SWING]])

        drift = (self.mean[SLOPE] * jnp.maximum(elapsed - c.SLOPE_REACH, 0)) ** 2
        wander = self.scale * slope * elapsed
        steps = elapsed * (self.scale * level + wander * elapsed / 12) + drift
        after = self._replace(mean=moved(self.mean), cov=moved(moved(self.cov).swapaxes(0, 1)))
        after = after.widened([1, 0, 0], steps).widened([elapsed / 2, 1, 0], wander)
        return after.widened([0, 0, 1], self.swing_variance * (1 - kept**2))

    def updated(self, y: Array, floor: Array) -> tuple["Filters", Each]:
        """Mix the Kalman update with none at all, by how likely `y` is an outlier (§4.5).

        Also returns the density of `y`: Student's t, or Cauchy for an outlier.
        """
        error, variance = self.surprise(y)
        prior = c.OUTLIER + (c.OUTLIER_AGAIN - c.OUTLIER) * self.outlier
        wild = prior * wide_density(error, variance + self.wildness / c.WIDE**2)
        usual = _student_density(error, variance, jnp.minimum(self.freedom, c.MOST_FREEDOM))
        density = wild + (1 - prior) * usual
        outlier, gain = wild / density, _seen(self.cov) / variance
        taken = self.explained(gain)
        cov = outlier * self.cov + (1 - outlier) * (taken + outer(gain, gain) * outlier * error**2)
        mean = self.mean + gain * (1 - outlier) * error
        mean = mean.at[LEVEL].add(self.dynamics.leaps * outlier * error)
        freedom = jnp.minimum(self.freedom + 1, c.SCALE_MEMORY)
        growth = 1 + (jnp.minimum(error**2 / variance, c.LARGEST_SQUARE) - 1) / freedom
        scale = jnp.maximum(self.scale * growth, floor)
        after = mean, cov * (scale / self.scale), outlier, outlier * error**2, scale, freedom
        return Filters(*after, self.dynamics), density

    def explained(self, gain: Vectors) -> Matrices:
        """The covariance after an update, in Joseph's form, as it can be huge after a gap."""
        cov = joseph(self.cov, gain, self.noise, _seen(self.cov), lambda x: _seen(x.swapaxes(0, 1)))
        return (cov + cov.swapaxes(0, 1)) / 2

    def merged(self, weights: Each) -> "Trend":
        """The moments of the mixture, with each swing taken into its level."""

        def folded(x: Array) -> Array:
            return jnp.stack([_seen(x), x[SLOPE]])

        # `gaussian.mixtures.merge` wants the filters on the first axis, and transposing is slow.
        means, covs = folded(self.mean), folded(folded(self.cov).swapaxes(0, 1))
        mean = (means * weights).sum(-1)
        return Trend(mean, ((covs + outer(*(means - mean[:, None],) * 2)) * weights).sum(-1))

    @classmethod
    def at(cls, trend: "Trend", scale: Each, freedom: Each, dynamics: Dynamics) -> "Filters":
        """Filters that know of `trend`, but not how much of its level is a swing."""
        zero = jnp.zeros_like(scale)
        mean, cov = (jnp.pad(x, (0, 1))[..., None] + zero for x in trend)
        filters = cls(mean, cov, zero, zero, scale, freedom + zero, dynamics)
        return filters.widened([1, 0, -1], filters.swing_variance)

    @property
    def swing_variance(self) -> Each:
        return self.scale * self.dynamics.swing / (1 - self.dynamics.persistence**2)


class Trend(NamedTuple):
    """A level and its slope."""

    mean: Float[Array, "2"]
    cov: Float[Array, "2 2"]


def _seen(x: Array) -> Array:
    return x[LEVEL] + x[SWING]


def wide_density(error: Each, variance: Each) -> Each:
    return c.WIDE * jnp.sqrt(variance) / (jnp.pi * (c.WIDE**2 * variance + error**2))


def _student_density(error: Each, variance: Each, freedom: ArrayLike) -> Each:
    # Γ((ν + 1) / 2) / Γ(ν / 2) by its series, which is within 0.1% from ν = 3.
    constant = (1 - 1 / (4 * freedom) + 1 / (32 * freedom**2)) / jnp.sqrt(2 * jnp.pi * variance)
    return constant * jnp.exp(-(freedom + 1) / 2 * series.log(1 + error**2 / (freedom * variance)))
