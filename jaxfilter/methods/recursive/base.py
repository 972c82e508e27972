"""What the VARMA estimators share. They see standardised data, so their starts have no units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core import lags, linalg
from jaxfilter.core.pytree import Module
from jaxfilter.models.varma import VARMA

# The slowest that the effect of a residual may fade.
_MA_RADIUS = 0.99


class Row(NamedTuple):
    values: Float[Array, " n"]  # 0 where missing
    observed: Bool[Array, " n"]
    learn: Bool[Array, ""]  # otherwise the row only supplies lags
    gap: Float[Array, ""]  # the most rows since any series was last observed


class Reduced(NamedTuple):
    """y[t] = B (y[t-1], …, y[t-p], ε[t-1], …, ε[t-q], 1) + ε[t]."""

    coefficients: Float[Array, "n m"]
    roots: Float[Array, "n m r"]  # row i of B has covariance roots[i] roots[i]ᵀ
    noise_cov: Float[Array, "n n"]
    contemporaneous: Float[Array, "n n"] | None = None


class Estimator(Module):
    orders: VARMA
    forgetting: Float[Array, ""]

    def start(self, series: int) -> Any:
        raise NotImplementedError

    def step(self, carry: Any, row: Row) -> tuple[Any, Reduced]:
        raise NotImplementedError

    def _lag_count(self, series: int) -> int:
        return series * (self.orders.p + self.orders.q)

    def _regressors(self, lagged: Float[Array, " d"]) -> Float[Array, " m"]:
        return jnp.append(lagged, jnp.ones(int(self.orders.intercept), lagged.dtype))

    def _shift(self, series: int) -> np.ndarray:
        """Where the next row's lags are, in (y[t], ε[t], this row's lags)."""
        values, shocks, before = np.split(
            np.arange(2 * series + self._lag_count(series)), [series, 2 * series]
        )
        p, q = self.orders.p * series, self.orders.q * series
        return np.concatenate([np.append(values, before)[:p], np.append(shocks, before[p:])[:q]])

    def _tamed(self, B: Float[Array, "n m"], row: Row) -> Float[Array, "n m"]:
        """Keep the MA part invertible, and let filled values grow at most linearly over a gap."""
        ar, ma, intercept = split(self.orders, B)
        limit = jnp.where(row.gap > 0, 1 + 1 / jnp.maximum(row.gap, 1), jnp.finfo(B.dtype).max)
        ar, ma = lags.damped(ar, limit), -lags.damped(-ma, _MA_RADIUS)
        return jnp.hstack([lags.side_by_side(ar), lags.side_by_side(ma), intercept])


def split(
    orders: VARMA, B: Float[Array, "n m"]
) -> tuple[Float[Array, "p n n"], Float[Array, "q n n"], Float[Array, "n 0_or_1"]]:
    ar, ma, intercept = jnp.split(B, np.cumsum([orders.p, orders.q]) * len(B), axis=1)
    return lags.by_lag(ar), lags.by_lag(ma), intercept


def ridge(noise_cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """What keeps Σ invertible when series are collinear, or stop moving, and it is forgetting."""
    eps = linalg.epsilon(noise_cov)
    return jnp.diag(eps ** (2 / 3) * linalg.diagonal(noise_cov) + eps**2)
