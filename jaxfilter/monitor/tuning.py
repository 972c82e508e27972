"""The no-change filters, which estimate the variances online (§4.3, §4.4).

Each candidate fixes their ratios, and has a conjugate estimate of their common scale. The
candidates are weighted by how well they have been predicting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.monitor.filters import Dynamics, Filters


def _discounted(discount: float, slope: float = 0.0) -> tuple[float, ...]:
    return 1.0, (1 - discount) ** 2 / discount, slope, 0.0, 0.5


# Rows of `Dynamics`: a wandering level, a wandering slope too, and swings about a steady level.
# A plain random walk is left out: it would take a price's or a pulse's long runs for no change.
_CANDIDATES = np.array(
    [_discounted(discount) for discount in (0.99, 0.95, 0.9, 0.8, 0.6)]
    + [_discounted(0.02, slope=500.0)]
    + [(0.05, 0.01, 0.0, 1.0, persistence) for persistence in (0.5, 0.75, 0.9)]
    + [(1.0, 0.01, 0.0, 1.0, 0.8)]
).T
# Each is scaled so that a difference has a variance of about 2.
_CANDIDATES[:4] /= np.array([1, 0.5, 0.5, 0.6]) @ _CANDIDATES[:4]
_COUNT = _CANDIDATES.shape[1]
# A wandering slope can explain any ramp away, so it must predict clearly better to be believed.
_HANDICAPS = 0.25 * (_CANDIDATES[2] > 0)

_SCALE_MEMORY, _WEIGHT_MEMORY = 100, 200  # rows
_KEPT = 0.2
_FIRST_ROWS, _MOST_FREEDOM = 3, 20
# An outlier counts as this many variances. Were it ignored, a rise in noise would never be learnt.
_LARGEST_SQUARE = 10.0


class Tuning(NamedTuple):
    filters: Filters
    scales: Float[Array, " K"]
    log_weights: Float[Array, " K"]
    rows: Float[Array, ""]  # the worth of the evidence on the scales

    @classmethod
    def first(cls, start: Filters, noise: Array) -> "Tuning":
        zeros = jnp.zeros(_COUNT, noise.dtype)
        return cls(start.repeated(_COUNT), zeros + noise, zeros, zeros[0] + _FIRST_ROWS)

    @property
    def freedom(self) -> Float[Array, ""]:
        return jnp.minimum(self.rows, _MOST_FREEDOM)

    @property
    def weights(self) -> Float[Array, " K"]:
        return jax.nn.softmax(self.log_weights)

    @property
    def learnt(self) -> Float[Array, "2 K"]:
        return jnp.stack([self.scales, self.log_weights])

    def restarted(self, start: Filters, learnt: Float[Array, "2 K"]) -> "Tuning":
        """After a change, with what was `learnt` before the change misled it."""
        # Some is kept, or a monitor that alarms because it is mistuned would stay so.
        scales, log_weights = learnt + _KEPT * (self.learnt - learnt)
        return Tuning(start.repeated(_COUNT), scales, log_weights, self.rows)

    def likeliest(self, floor: Array) -> tuple[Filters, Dynamics]:
        chosen = jnp.arange(_COUNT) == jnp.argmax(self.log_weights)
        return jax.tree.map(lambda x: (x * chosen).sum(-1), (self.filters, self._candidates(floor)))

    def updated(self, y: Array, elapsed: Array, floor: Array) -> tuple["Tuning", Array, Array]:
        """Also returns the density of `y` if nothing has changed, and the chance of an outlier."""
        dynamics, before = self._candidates(floor), jnp.maximum(self.scales, floor)
        predicted = self.filters.predicted(dynamics, elapsed)
        filters, density = predicted.updated(y, dynamics, self.freedom)
        error, variance = predicted.surprise(y, dynamics.noise)
        rows = jnp.minimum(self.rows + 1, _SCALE_MEMORY)
        square = before * jnp.minimum(error**2 / variance, _LARGEST_SQUARE)
        scales = self.scales + (square - self.scales) / rows
        log_weights = (1 - 1 / _WEIGHT_MEMORY) * self.log_weights + jnp.log(density)
        log_weights -= _HANDICAPS.astype(y.dtype)
        filters = filters._replace(cov=filters.cov * jnp.maximum(scales, floor) / before)
        after = Tuning(filters, scales, log_weights - log_weights.max(), rows)
        posterior = self.weights * density
        return after, posterior.sum(), (posterior * filters.outlier).sum() / posterior.sum()

    def _candidates(self, floor: Array) -> Dynamics:
        *ratios, persistence = jnp.asarray(_CANDIDATES, floor.dtype)
        return Dynamics(*jnp.stack(ratios) * jnp.maximum(self.scales, floor), persistence)  # type: ignore[call-arg]
