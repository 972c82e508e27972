"""The likelihood of a differenced series, by the structure of its transition."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core.types import Data
from jaxfilter.families.gaps import bridged, from_first_value
from jaxfilter.gaussian import arma
from jaxfilter.gaussian.arma import Factor
from jaxfilter.gaussian.information import Innovations, Sums, least_squares


class Differenced(NamedTuple):
    """A gap is filled, and gets a pulse with a flat prior that takes the filling out again.

    That gives the exact likelihood (Gómez, Maravall and Peña 1999).
    """

    y: Float[Array, " T"]
    regressors: Float[Array, "T k"]
    pulses: Float[Array, "T gaps"]
    active: Bool[Array, " T"]

    @classmethod
    def of(cls, y: Data, X: Float[Array, "T k"], by: Sequence[Factor], gaps: int) -> "Differenced":
        active, (y, X) = from_first_value(y, X)
        # A line across a gap keeps more digits than 0 would.
        absent, values = jnp.isnan(y[:, 0]), (bridged(y) if gaps else y)[:, 0]
        pulses = (absent & active)[:, None] & (jnp.cumsum(absent)[:, None] == 1 + jnp.arange(gaps))
        w, X, pulses = (
            arma.applied(by, x.astype(y.dtype)) for x in (jnp.nan_to_num(values), X, pulses)
        )
        return cls(w, X, pulses, active[arma.degree(by) :])

    def log_likelihood(
        self, ar: Sequence[Factor], ma: Sequence[Factor], variance: Array, mean: Array
    ) -> Float[Array, ""]:
        centred = jnp.where(self.active, self.y - mean, 0)
        errors, ratios = arma.innovations(ar, ma, jnp.hstack([centred[:, None], self.pulses]))
        precision = self.active / (variance * ratios)
        if not (gaps := self.pulses.shape[1]):
            return Sums.of(Innovations.plain(errors, precision)).log_likelihood()
        columns = errors[:, None, :1], errors[:, None, 1:]
        sums = least_squares((True,) * gaps, columns, precision[:, None], tall=True)[1]
        filled = self.active.sum().astype(errors.dtype) - sums.innovations
        return sums.log_likelihood() + filled * math.log(2 * math.pi) / 2
