"""The no-change filters, which estimate the variances online (§4.3, §4.4).

Each candidate fixes their ratios, and has a conjugate estimate of their common scale. The
candidates are weighted by how well they have been predicting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.monitor import constants as c
from jaxfilter.monitor.filters import Dynamics, Filters, Trend

Learnt = Float[Array, "2 K"]  # the scales, and the log weights


def spectra(dynamics: Float[np.ndarray, "fields K"]) -> Float[np.ndarray, "frequencies K"]:
    noise, level, slope, swing, persistence = dynamics[:5]
    z = np.exp(1j * np.pi * (np.arange(2000)[:, None] + 0.5) / 2000)
    walk = abs(1 - z) ** -2
    return noise + level * walk + slope * walk**2 + swing / abs(1 - persistence * z) ** 2


# By Kolmogorov's formula, each one's scale is then the variance of its errors.
CANDIDATES = c.CANDIDATES.copy()
CANDIDATES[:4] /= np.exp(np.log(spectra(CANDIDATES)).mean(0))


class Tuning(NamedTuple):
    filters: Filters
    log_weights: Float[Array, " K"]

    @classmethod
    def at(cls, trend: Trend, learnt: Learnt, freedom: Array) -> "Tuning":
        dynamics = Dynamics(*jnp.asarray(CANDIDATES, learnt.dtype))
        return cls(Filters.at(trend, learnt[0], freedom, dynamics), learnt[1])

    @property
    def weights(self) -> Float[Array, " K"]:
        return jax.nn.softmax(self.log_weights - c.HANDICAP * self.filters.dynamics.leaps)

    @property
    def learnt(self) -> Learnt:
        return jnp.stack([self.filters.scale, self.log_weights])

    def likeliest(self, filters: Filters) -> Filters:
        chosen = jnp.arange(len(self.log_weights)) == jnp.argmax(self.weights)
        return jax.tree.map(lambda x: (x * chosen).sum(-1), filters)

    def updated(self, predicted: Filters, y: Array, floor: Array) -> tuple["Tuning", Array, Array]:
        """Also returns the density of `y` if nothing has changed, and the chance of an outlier."""
        filters, density = predicted.updated(y, floor)
        log_weights = (1 - 1 / c.WEIGHT_MEMORY) * self.log_weights + jnp.log(density)
        posterior = self.weights * density
        outlier = (posterior * filters.outlier).sum() / posterior.sum()
        log_weights -= log_weights.max(where=filters.dynamics.leaps == 0, initial=-jnp.inf)
        return Tuning(filters, log_weights), posterior.sum(), outlier
