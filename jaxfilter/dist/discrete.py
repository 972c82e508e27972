"""Counts."""

from jaxfilter.dist.special import deviance
import math
from jaxfilter.dist.special import stirling_error

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.dist.base import Distribution, Shape, parameter, sum_per_draw


class Poisson(Distribution):
    """Counts with mean `rate`. A negative or fractional value is impossible.

    Args:
        rate: 0 or more. An array gives independent counts.

    Example:
        >>> law = jf.dist.Poisson(3.0)
        >>> law.log_prob(2).shape
        ()
    """

    rate: Any

    def __post_init__(self) -> None:
        self._set(rate=parameter("rate", self.rate, positive=True))

    @property
    def shape(self) -> Shape:
        return jnp.shape(self.rate)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = jnp.asarray(x, jnp.result_type(self.rate, x, 0.0))
        is_count = (x >= 0) & (x == jnp.floor(x))
        # Stand-ins keep the gradient finite where the formula does not apply.
        usable = (self.rate > 0) & ~jnp.isposinf(self.rate)
        count, rate = jnp.where(is_count & (x > 0), x, 1), jnp.where(usable, self.rate, 1)
        value = -stirling_error(count) - deviance(count, rate) - jnp.log(2 * math.pi * count) / 2
        value = jnp.where(x == 0, -self.rate, jnp.where(usable & is_count, value, -jnp.inf))
        return jnp.where(self.rate >= 0, value, jnp.nan)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.rate)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        rate = lax.stop_gradient(self.mean)
        return jax.random.poisson(key, rate, (*shape, *self.shape)).astype(rate.dtype)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        above = jnp.maximum(jnp.floor(x) + 1, 1)
        below, beyond = special.gammaincc(above, self.rate), special.gammainc(above, self.rate)
        return jnp.where(jnp.less(x, 0), 0, below), jnp.where(jnp.less(x, 0), 1, beyond)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.rate >= 0)

    def _stand_in(self) -> ArrayLike:
        return 0
