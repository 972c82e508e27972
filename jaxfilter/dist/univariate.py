"""Symmetric distributions with a location and a scale. Each is a normal of random variance."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.dist.base import Independent, Shape, parameter
from jaxfilter.dist.special import stirling_error


class LocationScale(Independent):
    """loc + scale × z. Subclasses describe z, and the log of its variance as a normal mixture."""

    loc: Any = 0.0
    scale: Any = 1.0
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(loc=parameter("loc", self.loc), scale=parameter("scale", self.scale, True))
        self._keep(**vars(self))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._log_standard((x - self.loc) * jnp.reciprocal(self.scale)) - jnp.log(self.scale)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.loc, self.shape)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale**2 * self._standard_variance(), self.shape)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        return self.loc + self.scale * self._standard(key, (*shape, *self.shape))

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        exact = self.scale == 0
        z = (x - self.loc) / jnp.where(exact, 1, self.scale)
        far = self._beyond(jnp.where(z < 0, -z, z)) * jnp.logical_not(exact)
        return jnp.where(z < 0, far, 1 - far), jnp.where(z < 0, 1 - far, far)

    def spread(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale, self.shape)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.scale >= 0)

    def has_variance(self) -> Bool[Array, ""]:
        return jnp.isfinite(self._standard_variance()).all()

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        spread = jnp.exp(self.sample_log_variance(first, shape) / 2)
        return spread * random.normal(second, shape, self._dtype)

    def _log_standard(self, z: Array) -> Array:
        raise NotImplementedError

    def _beyond(self, z: Array) -> Array:
        """P(Z > z), for z ≥ 0."""
        raise NotImplementedError

    def _standard_variance(self) -> ArrayLike:
        raise NotImplementedError

    def sample_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        """Draws of u, where z given u is N(0, exp u)."""
        raise NotImplementedError

    def log_variance_density(self, u: Array) -> Array:
        """The log density of that u."""
        raise NotImplementedError


class Normal(LocationScale):
    """N(loc, scale²).

    Args:
        loc: The centre.
        scale: The scale, which is not a variance. Arrays give independent components.

    Example:
        >>> law = jf.dist.Normal(0.0, 2.0)
        >>> law.log_prob(0.5).shape
        ()
    """

    @property
    def normals(self) -> int:
        return math.prod(self.shape)

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, "..."]:
        return self.loc + self.scale * z.reshape(self.shape)

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return random.normal(key, shape, self._dtype)

    def _log_standard(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def _beyond(self, z: Array) -> Array:
        return special.erfc(z / math.sqrt(2)) / 2

    def _standard_variance(self) -> ArrayLike:
        return 1.0


class Laplace(LocationScale):
    """The density is exp(-|x - loc| / scale) / (2 scale).

    Args:
        loc: The centre.
        scale: The scale, which is not a variance. Arrays give independent components.

    Example:
        >>> law = jf.dist.Laplace(0.0, 2.0)
        >>> law.log_prob(0.5).shape
        ()
    """

    def _log_standard(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    def _beyond(self, z: Array) -> Array:
        return jnp.exp(-z) / 2

    def _standard_variance(self) -> ArrayLike:
        return 2.0

    def sample_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return jnp.log(2 * random.exponential(key, shape, self._dtype))

    def log_variance_density(self, u: Array) -> Array:
        return u - jnp.exp(u) / 2 - math.log(2)


class Cauchy(LocationScale):
    """The density is τ / (π (τ² + (x - loc)²)), with τ = `scale`.

    Args:
        loc: The centre.
        scale: The scale, which is not a variance. Arrays give independent components.

    Example:
        >>> law = jf.dist.Cauchy(0.0, 2.0)
        >>> law.log_prob(0.5).shape
        ()
    """

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return jnp.tan(math.pi * (random.uniform(key, shape, self._dtype) - 0.5))

    def _log_standard(self, z: Array) -> Array:
        return -jnp.log1p(z**2) - math.log(math.pi)

    def _beyond(self, z: Array) -> Array:
        return jnp.arctan2(1, z) / math.pi

    def _standard_variance(self) -> ArrayLike:
        return math.inf

    def sample_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return -jnp.log(random.normal(key, shape, self._dtype) ** 2)

    def log_variance_density(self, u: Array) -> Array:
        return -(u + jnp.exp(-u) + math.log(2 * math.pi)) / 2


class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom.

    Args:
        df: Above 0.
        loc: The centre.
        scale: The scale, which is not a variance. Arrays give independent components.

    Example:
        >>> law = jf.dist.StudentT(4.0)
        >>> law.log_prob(0.5).shape
        ()
    """

    df: Any = None

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(df=parameter("df", df, positive=True, zero=False), loc=loc, scale=scale)
        self.__post_init__()

    def _log_standard(self, z: Array) -> Array:
        half = jnp.asarray(self.df / 2, z.dtype)
        # log Γ(half + 1/2) - log Γ(half) - log(π df) / 2, with its large terms cancelled by hand.
        constant = stirling_error(half + 0.5) - stirling_error(half) + half * jnp.log1p(0.5 / half)
        return constant - (1 + math.log(2 * math.pi)) / 2 - (half + 0.5) * jnp.log1p(z**2 / self.df)

    def _beyond(self, z: Array) -> Array:
        return _student_tail(*jnp.broadcast_arrays(jnp.asarray(self.df, z.dtype), z))

    def _standard_variance(self) -> ArrayLike:
        return jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), jnp.inf)

    def sample_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        half = self.df / 2
        return jnp.log(half) - jax.random.loggamma(key, half, shape, self._dtype)

    def log_variance_density(self, u: Array) -> Array:
        half = jnp.asarray(self.df / 2, u.dtype)
        return jnp.log(half / (2 * math.pi)) / 2 - stirling_error(half) - half * (u + jnp.expm1(-u))

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & jnp.all(self.df > 0)


def Pearson(b: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> StudentT:
    """Pearson's type VII, with density ∝ (scale² + (x - loc)²)^-b for b > 1/2. b = 1 is Cauchy.

    Args:
        b: The power.
        loc: The centre.
        scale: The scale, which is not a variance. Arrays give independent components.

    Returns:
        The `StudentT` with this density.

    Example:
        >>> law = jf.dist.Pearson(0.75)
        >>> law.log_prob(0.5).shape
        ()
    """
    df = parameter("2 b - 1", 2 * parameter("b", b) - 1, positive=True, zero=False)
    return StudentT(df, loc, parameter("scale", scale, positive=True) / df**0.5)


@jax.custom_jvp
def _student_tail(df: Array, z: Array) -> Array:
    # Where df / (df + z²) rounds, Hill's (1970) normal deviate takes over.
    large, a = df > jnp.finfo(df.dtype).eps ** -0.25, jnp.maximum(df - 0.5, 1)
    w = jnp.sqrt(a * jnp.log1p(z**2 / df))
    normal = special.erfc(w * (1 + (w**2 + 3) / (48 * a**2)) / math.sqrt(2))
    small = jnp.where(large, 1, df)
    return jnp.where(large, normal, special.betainc(small / 2, 0.5, small / (small + z**2))) / 2


def _student_tail_by_df(df_dot: Array, tail: Array, df: Array, z: Array) -> Array:
    # JAX cannot differentiate the incomplete beta function in its parameters.
    step = df * jnp.finfo(df.dtype).eps ** (1 / 3)
    return df_dot * (_student_tail(df + step, z) - _student_tail(df - step, z)) / (2 * step)


_student_tail.defjvps(
    _student_tail_by_df, lambda z_dot, tail, df, z: -z_dot * jnp.exp(StudentT(df).log_prob(z))
)
