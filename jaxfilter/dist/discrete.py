"""Counts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.dist.base import Distribution, Shape, parameter, sum_per_draw


class Poisson(Distribution):
    """Counts with mean `rate`. A negative or fractional value is impossible."""

    rate: Any

    def __post_init__(self) -> None:
        self._set(rate=parameter("rate", self.rate, positive=True))

    @property
    def shape(self) -> Shape:
        return jnp.shape(self.rate)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = jnp.asarray(x, jnp.result_type(self.rate, x))
        is_count = (x >= 0) & (x == jnp.floor(x))
        events = x * jnp.log(jnp.where(x == 0, 1, self.rate))
        value = events - self.rate - special.gammaln(x + 1)
        return jnp.where(is_count & ~jnp.isposinf(self.rate), value, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.rate)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean

    def _draw(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        rate = lax.stop_gradient(self.mean)
        counts = jax.random.poisson(key, rate, shape + self.shape).astype(rate.dtype)
        return counts, sum_per_draw(self.log_prob(counts), shape)

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        above = jnp.maximum(jnp.floor(x) + 1, 1)
        below, beyond = special.gammaincc(above, self.rate), special.gammainc(above, self.rate)
        return jnp.where(jnp.less(x, 0), 0, below), jnp.where(jnp.less(x, 0), 1, beyond)

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.rate >= 0)
