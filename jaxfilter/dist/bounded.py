"""Continuous distributions on a half-line or an interval."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.tracing import is_traced
from jaxfilter.dist.base import Independent, Shape, parameter
from jaxfilter.dist.special import beta_tails, deviance, log_binomial, stirling_error
from jaxfilter.dist.univariate import Normal


def _above_zero(**values: Any) -> dict[str, Any]:
    return {name: parameter(name, x, positive=True, zero=False) for name, x in values.items()}


class Gamma(Independent):
    """The density is proportional to x^(shape - 1) exp(-rate x).

    Args:
        shape, rate: Above 0. The mean is shape / rate.

    Example:
        >>> jf.dist.Gamma(2.0, 4.0).log_prob(0.5).shape
        ()
    """

    concentration: Any  # the argument `shape`, as that name is taken by the shape of a draw
    rate: Any
    reparameterised: ClassVar[bool] = True

    def __init__(self, shape: ArrayLike, rate: ArrayLike = 1.0) -> None:
        a, b = _above_zero(shape=shape, rate=rate).values()
        self._keep(concentration=a, rate=b)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, a = self._real(x), self._real(self.concentration)
        inner = jnp.where(x > 0, x, 1)
        value = jnp.log(a / (2 * math.pi)) / 2 - stirling_error(a) - deviance(a, self.rate * inner)
        edge = jnp.where((x == 0) & (a == 1), jnp.log(self.rate), -jnp.inf)
        return jnp.where(x > 0, value - jnp.log(inner), edge)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full(self.concentration / self.rate)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean / self.rate

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        draws = jax.random.gamma(key, self.concentration, (*shape, *self.shape), self._dtype)
        return jnp.maximum(draws / self.rate, jnp.finfo(draws.dtype).tiny)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        z = self.rate * jnp.maximum(self._real(x), 0)
        return special.gammainc(self.concentration, z), special.gammaincc(self.concentration, z)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all((self.concentration > 0) & (self.rate > 0))


class Beta(Independent):
    """The density is proportional to x^(a - 1) (1 - x)^(b - 1), between 0 and 1.

    Args:
        a, b: Above 0.

    Example:
        >>> jf.dist.Beta(2.0, 4.0).log_prob(0.5).shape
        ()
    """

    a: Any
    b: Any
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._keep(**_above_zero(a=self.a, b=self.b))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, a, b = map(self._real, (x, self.a, self.b))
        p = jnp.where(is_inside := (x > 0) & (x < 1), x, 0.5)
        value = log_binomial(a, b, p, 1 - p) + jnp.log(a * (b / (a + b))) - jnp.log(p * (1 - p))
        return jnp.where(is_inside, value, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full(self.a / (self.a + self.b))

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean * self.b / (self.a + self.b) / (self.a + self.b + 1)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        draws = jax.random.beta(key, self.a, self.b, (*shape, *self.shape), self._dtype)
        return jnp.clip(draws, jnp.finfo(draws.dtype).tiny, 1 - jnp.finfo(draws.dtype).epsneg)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        p = jnp.clip(self._real(x), 0, 1)
        return beta_tails(self.a, self.b, p, 1 - p)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all((self.a > 0) & (self.b > 0))


class LogNormal(Independent):
    """exp(loc + scale z), with z ~ N(0, 1).

    Args:
        loc, scale: The mean and the standard deviation of the logarithm.

    Example:
        >>> jf.dist.LogNormal(0.0, 2.0).log_prob(0.5).shape
        ()
    """

    loc: Any = 0.0
    scale: Any = 1.0
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._keep(**vars(Normal(self.loc, self.scale)))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        log = jnp.log(jnp.where(is_inside := self._real(x) > 0, self._real(x), 1))
        return jnp.where(is_inside, self._log.log_prob(log) - log, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.mean**2 * jnp.expm1(self.scale**2)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        return jnp.exp(self._log.sample(key, shape))

    @property
    def normals(self) -> int:
        return self._log.normals

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, "..."]:
        return jnp.exp(self._log.from_normals(z))

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._log.tails(jnp.log(jnp.maximum(self._real(x), 0)))

    def is_valid(self) -> Bool[Array, ""]:
        return self._log.is_valid()

    @property
    def _log(self) -> Normal:
        return Normal(self.loc, self.scale)


class HalfNormal(Independent):
    """The size of a draw from N(0, scale²).

    Args:
        scale: Above 0.

    Example:
        >>> jf.dist.HalfNormal(2.0).log_prob(0.5).shape
        ()
    """

    scale: Any = 1.0
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._keep(**_above_zero(scale=self.scale))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = self._real(x)
        return jnp.where(x >= 0, Normal(0.0, self.scale).log_prob(x) + math.log(2), -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full(self.scale * math.sqrt(2 / math.pi))

    @property
    def variance(self) -> Float[Array, "..."]:
        return self._full(self.scale**2 * (1 - 2 / math.pi))

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        return self.scale * jnp.abs(random.normal(key, (*shape, *self.shape), self._dtype))

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        z = jnp.maximum(self._real(x), 0) / (self.scale * math.sqrt(2))
        return special.erf(z), special.erfc(z)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.scale > 0)


class Uniform(Independent):
    """Equally likely anywhere from `low` to `high`.

    Args:
        low, high: The ends, with `low` the lower.

    Example:
        >>> jf.dist.Uniform(0.0, 2.0).log_prob(0.5).shape
        ()
    """

    low: Any = 0.0
    high: Any = 1.0
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._keep(low=parameter("low", self.low), high=parameter("high", self.high))
        if not is_traced(self) and np.any(np.asarray(self.low) >= np.asarray(self.high)):
            raise ValueError(f"low must be below high; got {self.low} and {self.high}")

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        is_inside = (self._real(x) >= self.low) & (self._real(x) <= self.high)
        return jnp.where(is_inside, -jnp.log(self._real(self.high - self.low)), -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._full((self.low + self.high) / 2)

    @property
    def variance(self) -> Float[Array, "..."]:
        return self._full((self.high - self.low) ** 2 / 12)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        shares = random.uniform(key, (*shape, *self.shape), self._dtype)
        return self.low + (self.high - self.low) * shares

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, width = self._real(x), self.high - self.low
        return jnp.clip((x - self.low) / width, 0, 1), jnp.clip((self.high - x) / width, 0, 1)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.low < self.high)
