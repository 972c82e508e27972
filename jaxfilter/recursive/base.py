"""What the adaptive estimators share. They see standardised data, so starts have no units."""

from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.core import lags, linalg
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.pytree import Module, static
from jaxfilter.recursive.coefficients import Coefficients

MOST_LAGS = 100
MOST_COEFFICIENTS = 5000
# The slowest that the effect of a residual may fade.
_MA_RADIUS = 0.99


class Orders(Module):
    p: int = static(default=1)
    q: int = static(default=0)
    intercept: bool = static(default=True)

    def __post_init__(self) -> None:
        p, q = whole_number("p", self.p, 0, MOST_LAGS), whole_number("q", self.q, 0, MOST_LAGS)
        self._set(p=p, q=q, intercept=flag("intercept", self.intercept))

    def equation_size(self, series: int) -> int:
        """The number of coefficients in one series' equation."""
        count = series * (self.p + self.q) + self.intercept
        if series * max(count, series) > MOST_COEFFICIENTS:
            raise ValueError(
                f"{self} on {series:,} series has {series * max(count, series):,} coefficients, "
                f"and the limit is {MOST_COEFFICIENTS:,}; y needs one column for each series"
            )
        return count


class Standardised(NamedTuple):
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


class OnlineEstimator(Module):
    orders: Orders
    forgetting: Float[Array, ""]
    _: KW_ONLY
    damping: bool = static(default=True)

    @abstractmethod
    def start(self, series: int) -> Any: ...

    @abstractmethod
    def step(self, carry: Any, row: Standardised) -> tuple[Any, Reduced]: ...

    def begun_at(self, carry: Any, coefficients: Coefficients, noise_cov: Array) -> Any:
        """A first carry with these values. The coefficients go by equation."""
        return carry._replace(coefficients=coefficients, noise_cov=noise_cov)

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

    def _tamed(self, B: Float[Array, "n m"], row: Standardised) -> Float[Array, "n m"]:
        """Keep the MA part invertible, and let filled values grow at most linearly over a gap."""
        if not self.damping:
            return B
        ar, ma, intercept = split(self.orders, B)
        limit = jnp.where(row.gap > 0, 1 + 1 / jnp.maximum(row.gap, 1), jnp.finfo(B.dtype).max)
        ar, ma = lags.damped(ar, limit), -lags.damped(-ma, _MA_RADIUS)
        return jnp.hstack([lags.side_by_side(ar), lags.side_by_side(ma), intercept])


def split(
    orders: Orders, B: Float[Array, "n m"]
) -> tuple[Float[Array, "p n n"], Float[Array, "q n n"], Float[Array, "n 0_or_1"]]:
    ar, ma, intercept = jnp.split(B, np.cumsum([orders.p, orders.q]) * len(B), axis=1)
    return lags.by_lag(ar), lags.by_lag(ma), intercept


def ridge(noise_cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """What keeps Σ invertible when series are collinear, or stop moving, and it is forgetting."""
    eps = linalg.epsilon(noise_cov)
    return jnp.diag(eps ** (2 / 3) * linalg.diagonal(noise_cov) + eps**2)
