"""A bank of filters, along the last axis of each array.

The state is a level, its slope, and a swing about it that dies away: y = level + swing + noise.
Without the swing, the slow noise of an averaging sensor would pass for a wandering level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.backend import series
from jaxfilter.gaussian.recursions import joseph, outer

Each = Float[Array, "*filters"]
Vectors = Float[Array, "3 *filters"]
Matrices = Float[Array, "3 3 *filters"]
LEVEL, SLOPE, SWING = range(3)

# The prior probability of an outlier is fresh in each row, and higher just after one.
_OUTLIER, _OUTLIER_AGAIN = 0.01, 0.3
OUTLIER_FLAG = 0.5  # the posterior probability at which one is reported
# The scale of an outlier or a jump, in predicted standard deviations.
WIDE = 6.0
# A slope is not trusted across more rows than this.
_SLOPE_REACH = 10.0


class Dynamics(NamedTuple):
    """Variances for one usual interval, and the share of the swing that outlasts it."""

    noise: Each
    level: Each
    slope: Each
    swing: Each
    persistence: Each


class Filters(NamedTuple):
    mean: Vectors
    cov: Matrices
    outlier: Each  # the probability that the last value was one
    wildness: Each  # that times its squared error, which is the size to expect of the next

    def surprise(self, y: Array, noise: Each) -> tuple[Each, Each]:
        """The error of the prediction of `y`, and its variance."""
        return y - _seen(self.mean), jnp.maximum(_seen(_seen(self.cov)), 0) + noise

    def widened(self, direction: list[ArrayLike], variance: Each) -> "Filters":
        vector = jnp.stack(jnp.broadcast_arrays(*direction, variance)[:3])
        return self._replace(cov=self.cov + outer(vector, vector) * variance)

    def predicted(self, dynamics: Dynamics, elapsed: Array) -> "Filters":
        kept = jnp.exp(elapsed * series.log(dynamics.persistence))

        def moved(x: Array) -> Array:
            return jnp.stack([x[LEVEL] + elapsed * x[SLOPE], x[SLOPE], kept * x[SWING]])

        drift = (self.mean[SLOPE] * jnp.maximum(elapsed - _SLOPE_REACH, 0)) ** 2
        wander = dynamics.slope * elapsed
        steps = elapsed * (dynamics.level + wander * elapsed / 12) + drift
        swings = dynamics.swing * (1 - kept**2) / (1 - dynamics.persistence**2)
        after = self._replace(mean=moved(self.mean), cov=moved(moved(self.cov).swapaxes(0, 1)))
        after = after.widened([1, 0, 0], steps).widened([elapsed / 2, 1, 0], wander)
        return after.widened([0, 0, 1], swings)

    def updated(self, y: Array, dynamics: Dynamics, freedom: Array) -> tuple["Filters", Each]:
        """Mix the Kalman update with none at all, by how likely `y` is an outlier (§4.5).

        Also returns the density of `y`: Student's t with this `freedom`, or Cauchy for an outlier.
        """
        error, variance = self.surprise(y, dynamics.noise)
        prior = _OUTLIER + (_OUTLIER_AGAIN - _OUTLIER) * self.outlier
        wild = prior * wide_density(error, variance + self.wildness / WIDE**2)
        density = wild + (1 - prior) * _student_density(error, variance, freedom)
        outlier, gain = wild / density, _seen(self.cov) / variance
        taken = self.explained(gain, dynamics.noise)
        cov = outlier * self.cov + (1 - outlier) * (taken + outer(gain, gain) * outlier * error**2)
        mean = self.mean + gain * (1 - outlier) * error
        return Filters(mean, cov, outlier, outlier * error**2), density

    def explained(self, gain: Vectors, noise: Each) -> Matrices:
        """The covariance after an update, in Joseph's form, as it can be huge after a gap."""
        cov = joseph(self.cov, gain, noise, _seen(self.cov), lambda x: _seen(x.swapaxes(0, 1)))
        return (cov + cov.swapaxes(0, 1)) / 2

    def merged(self, weights: Each) -> "Filters":
        """One filter with the moments of the mixture."""
        # `gaussian.mixtures.merge` wants the filters on the first axis, and transposing is slow.
        mean = (self.mean * weights).sum(-1)
        spread = outer(*(self.mean - mean[:, None],) * 2)
        return Filters(mean, *((x * weights).sum(-1) for x in (self.cov + spread, *self[2:])))

    def repeated(self, count: int) -> "Filters":
        return Filters(*(jnp.repeat(x[..., None], count, -1) for x in self))


def _seen(x: Array) -> Array:
    return x[LEVEL] + x[SWING]


def wide_density(error: Each, variance: Each) -> Each:
    return WIDE * jnp.sqrt(variance) / (jnp.pi * (WIDE**2 * variance + error**2))


def _student_density(error: Each, variance: Each, freedom: ArrayLike) -> Each:
    # Γ((ν + 1) / 2) / Γ(ν / 2) by its series, which is within 0.1% from ν = 3.
    constant = (1 - 1 / (4 * freedom) + 1 / (32 * freedom**2)) / jnp.sqrt(2 * jnp.pi * variance)
    return constant * jnp.exp(-(freedom + 1) / 2 * series.log(1 + error**2 / (freedom * variance)))
