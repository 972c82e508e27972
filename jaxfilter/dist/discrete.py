"""Counts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.layout import INVALID_COUNT
from jaxfilter.core.pytree import choose
from jaxfilter.dist import counting
from jaxfilter.dist.base import Independent, Shape, parameter, probability
from jaxfilter.dist.special import beta_tails, deviance, log_binomial, stirling_error


class Poisson(Independent):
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
        return counting.poisson(key, jnp.broadcast_to(self._real(self.rate), (*shape, *self.shape)))

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        above = jnp.maximum(jnp.floor(x) + 1, 1)
        below, beyond = special.gammaincc(above, self.rate), special.gammainc(above, self.rate)
        return jnp.where(jnp.less(x, 0), 0, below), jnp.where(jnp.less(x, 0), 1, beyond)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.rate >= 0)


class Binomial(Independent):
    """The number of successes in `n` trials. Draws are integers.

    Args:
        n: A whole number, 0 or more.
        p: The chance of each. Arrays give independent counts.

    Example:
        >>> jf.dist.Binomial(10, 0.3).log_prob(2).shape
        ()
    """

    n: Any
    p: Any

    def __post_init__(self) -> None:
        is_whole = is_traced(self.n) and jnp.issubdtype(jnp.result_type(self.n), jnp.integer)
        n = self.n if is_whole else parameter("n", self.n, positive=True)
        if not is_traced(n) and np.any(np.asarray(n) % 1):
            raise ValueError(f"n must be a whole number; got {self.n}")
        self._keep(n=n, p=probability("p", self.p))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        k, n, p = self._real(x), self._real(self.n), self.p
        inner, usable = (k > 0) & (k < n) & (k == jnp.floor(k)), (p > 0) & (p < 1)
        counts, chance = [jnp.where(inner, x, 1) for x in (k, n - k)], jnp.where(usable, p, 0.5)
        value = jnp.where(
            inner & usable, log_binomial(counts[0], counts[1], chance, 1 - chance), -jnp.inf
        )
        none = jnp.where((p < 1) | (n == 0), n * jnp.log1p(-jnp.where(p < 1, p, 0)), -jnp.inf)
        every = jnp.where(p > 0, n * jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf)
        value = jnp.where(k == 0, none, jnp.where(k == n, every, value))
        return jnp.where(self._is_valid(), value, jnp.nan)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full(self.n * self.p)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean * (1 - self.p)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Int[Array, "..."]:
        n, p = (jnp.broadcast_to(self._real(x), (*shape, *self.shape)) for x in (self.n, self.p))
        count = counting.binomial(key, n, jnp.minimum(p, 1 - p)).astype(int)
        count = jnp.where(p > 0.5, jnp.asarray(self.n).astype(int) - count, count)
        return jnp.where(self._is_valid(), count, INVALID_COUNT)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        k = jnp.floor(self._real(x))
        inner = jnp.clip(k, 0, jnp.maximum(self.n - 1, 0))
        below, above = beta_tails(self.n - inner, inner + 1, 1 - self.p, self.p)
        is_all = (k >= self.n).astype(below.dtype)
        return choose((k < 0) | (k >= self.n), (is_all, 1 - is_all), (below, above))

    def is_valid(self) -> Bool[Array, ""]:
        return self._is_valid().all()

    def _is_valid(self) -> Bool[Array, "..."]:
        return jnp.asarray(
            (self.n >= 0) & (jnp.floor(self.n) == self.n) & (self.p >= 0) & (self.p <= 1)
        )


class Bernoulli(Binomial):
    """1 with probability `p`, and otherwise 0.

    Args:
        p: From 0 to 1. An array gives independent draws.

    Example:
        >>> jf.dist.Bernoulli(0.3).log_prob(1).shape
        ()
    """

    def __init__(self, p: ArrayLike) -> None:
        self._keep(n=1.0, p=probability("p", p))

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Int[Array, "..."]:
        u = random.unit(key, (*shape, *self.shape), self._dtype)
        return jnp.where(self._is_valid(), (u <= self.p).astype(int), INVALID_COUNT)


class NegativeBinomial(Independent):
    """Counts with mean `rate`, and variance rate + rate² / `dispersion`.

    Args:
        rate: 0 or more.
        dispersion: Above 0. As it grows, the counts become Poisson.

    Example:
        >>> jf.dist.NegativeBinomial(3.0, 2.0).log_prob(2).shape
        ()
    """

    rate: Any
    dispersion: Any

    def __post_init__(self) -> None:
        dispersion = parameter("dispersion", self.dispersion, positive=True, zero=False)
        self._keep(rate=parameter("rate", self.rate, positive=True), dispersion=dispersion)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        k, r = self._real(x), self._real(self.dispersion)
        usable = (k > 0) & (k == jnp.floor(k)) & (self.rate > 0)
        count, rate = jnp.where(usable, k, 1), jnp.where(usable, self.rate, 1)
        value = log_binomial(count, r, rate / (r + rate), r / (r + rate)) - jnp.log1p(count / r)
        value = jnp.where(k == 0, -r * jnp.log1p(self.rate / r), jnp.where(usable, value, -jnp.inf))
        return jnp.where((self.rate >= 0) & (r > 0), value, jnp.nan)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full(self.rate)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean * (1 + self.rate / self.dispersion)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        (mixing, drawing), law = jax.random.split(key), lax.stop_gradient(self)
        factors = jax.random.gamma(mixing, law.dispersion, (*shape, *self.shape), self._dtype)
        return Poisson(law.rate * factors / law.dispersion).sample(drawing)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        k, total = jnp.floor(self._real(x)), self.dispersion + self.rate
        inner = beta_tails(
            self.dispersion, jnp.maximum(k, 0) + 1, self.dispersion / total, self.rate / total
        )
        return choose(k < 0, (0, 1), inner)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all((self.rate >= 0) & (self.dispersion > 0))


class Categorical(Independent):
    """The integer k, from 0, with probability `probabilities[k]`.

    Args:
        probabilities: With a sum of 1 along the last axis. Other axes give independent draws.

    Example:
        >>> jf.dist.Categorical([0.2, 0.8]).log_prob(1).shape
        ()
    """

    probabilities: Float[Array, "... k"]

    def __post_init__(self) -> None:
        chances = probability("probabilities", self.probabilities)
        if not np.ndim(chances) or not (is_traced(chances) or np.allclose(chances.sum(-1), 1)):
            raise ValueError(f"probabilities must sum to 1; got {self.probabilities}")
        self._set(probabilities=chances)

    @property
    def shape(self) -> Shape:
        return self.probabilities.shape[:-1]

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        chance = self._expect(self._real(x)[..., None] == self._values)
        return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._expect(self._values)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self._expect((self._values - self.mean[..., None]) ** 2)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Int[Array, "..."]:
        totals = jnp.cumsum(self.probabilities, -1)
        u = random.unit(key, (*shape, *self.shape, 1), self._dtype)
        return jnp.where(self.is_valid(), (u * totals[..., -1:] > totals).sum(-1), INVALID_COUNT)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        is_below = self._values <= self._real(x)[..., None]
        return self._expect(is_below), self._expect(~is_below)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.probabilities >= 0) & jnp.all(jnp.abs(self._expect(1) - 1) < 1e-4)

    @property
    def _values(self) -> Array:
        return jnp.arange(self.probabilities.shape[-1], dtype=self._dtype)

    def _expect(self, values: Any) -> Array:
        return jnp.sum(self.probabilities * values, -1)
