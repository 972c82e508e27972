"""Symmetric distributions with a location and a scale. Each is a normal of random variance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.core import random
from jaxfilter.dist.base import Distribution, Shape, joint_shape, parameter


class LocationScale(Distribution):
    """loc + scale × z. Subclasses describe z, and the log of its variance as a normal mixture."""

    loc: Any = 0.0
    scale: Any = 1.0

    def __post_init__(self) -> None:
        self._set(loc=parameter("loc", self.loc), scale=parameter("scale", self.scale, True))
        joint_shape(type(self).__name__, *jax.tree.leaves(self))

    @property
    def shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._log_standard((x - self.loc) * jnp.reciprocal(self.scale)) - jnp.log(self.scale)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.loc, self.shape)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale**2 * self._standard_variance(), self.shape)

    def _draw(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        return self.loc + self.scale * self._standard(key, shape + self.shape), 0

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        exact = self.scale == 0
        z = (x - self.loc) / jnp.where(exact, 1, self.scale)
        far = self._beyond(jnp.where(z < 0, -z, z)) * jnp.logical_not(exact)
        return jnp.where(z < 0, far, 1 - far), jnp.where(z < 0, 1 - far, far)

    def _spread(self) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.scale, self.shape)

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.all(self.scale >= 0)

    def _has_variance(self) -> Bool[Array, ""]:
        return jnp.isfinite(self._standard_variance()).all()

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(self))

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        spread = jnp.exp(self._draw_log_variance(first, shape) / 2)
        return spread * random.normal(second, shape, self._dtype)

    def _log_standard(self, z: Array) -> Array:
        raise NotImplementedError

    def _beyond(self, z: Array) -> Array:
        """P(Z > z), for z ≥ 0."""
        raise NotImplementedError

    def _standard_variance(self) -> ArrayLike:
        raise NotImplementedError

    def _draw_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        raise NotImplementedError

    def _log_variance_density(self, u: Array) -> Array:
        raise NotImplementedError


class Normal(LocationScale):
    """N(loc, scale²)."""

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return random.normal(key, shape, self._dtype)

    def _log_standard(self, z: Array) -> Array:
        return -(z**2 + math.log(2 * math.pi)) / 2

    def _beyond(self, z: Array) -> Array:
        return special.erfc(z / math.sqrt(2)) / 2

    def _standard_variance(self) -> ArrayLike:
        return 1.0


class Laplace(LocationScale):
    """The density is exp(-|x - loc| / scale) / (2 scale)."""

    def _log_standard(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    def _beyond(self, z: Array) -> Array:
        return jnp.exp(-z) / 2

    def _standard_variance(self) -> ArrayLike:
        return 2.0

    def _draw_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return jnp.log(2 * random.exponential(key, shape, self._dtype))

    def _log_variance_density(self, u: Array) -> Array:
        return u - jnp.exp(u) / 2 - math.log(2)


class Cauchy(LocationScale):
    """The density is τ / (π (τ² + (x - loc)²)), with τ = `scale`."""

    def _standard(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return jnp.tan(math.pi * (random.uniform(key, shape, self._dtype) - 0.5))

    def _log_standard(self, z: Array) -> Array:
        return -jnp.log1p(z**2) - math.log(math.pi)

    def _beyond(self, z: Array) -> Array:
        return jnp.arctan2(1, z) / math.pi

    def _standard_variance(self) -> ArrayLike:
        return math.inf

    def _draw_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        return -jnp.log(random.normal(key, shape, self._dtype) ** 2)

    def _log_variance_density(self, u: Array) -> Array:
        return -(u + jnp.exp(-u) + math.log(2 * math.pi)) / 2


class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom."""

    df: Any = None

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(df=parameter("df", df, positive=True, zero=False), loc=loc, scale=scale)
        self.__post_init__()

    def _log_standard(self, z: Array) -> Array:
        df = self.df
        constant = (
            special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - jnp.log(df * math.pi) / 2
        )
        return constant - (df + 1) / 2 * jnp.log1p(z**2 / df)

    def _beyond(self, z: Array) -> Array:
        return _student_tail(*jnp.broadcast_arrays(jnp.asarray(self.df, z.dtype), z))

    def _standard_variance(self) -> ArrayLike:
        return jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), jnp.inf)

    def _draw_log_variance(self, key: PRNGKeyArray, shape: Shape) -> Array:
        half = self.df / 2
        return jnp.log(half) - jax.random.loggamma(key, half, shape, self._dtype)

    def _log_variance_density(self, u: Array) -> Array:
        half = self.df / 2
        return half * (jnp.log(half) - u - jnp.exp(-u)) - special.gammaln(half)

    def _is_valid(self) -> Bool[Array, ""]:
        return super()._is_valid() & jnp.all(self.df > 0)


def Pearson(b: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> StudentT:
    """Pearson's type VII, with density ∝ (scale² + (x - loc)²)^-b for b > 1/2. b = 1 is Cauchy."""
    df = parameter("2 b - 1", 2 * parameter("b", b) - 1, positive=True, zero=False)
    return StudentT(df, loc, parameter("scale", scale, positive=True) / df**0.5)


@jax.custom_jvp
def _student_tail(df: Array, z: Array) -> Array:
    return special.betainc(df / 2, 0.5, df / (df + z**2)) / 2


def _student_tail_by_df(df_dot: Array, tail: Array, df: Array, z: Array) -> Array:
    # JAX cannot differentiate the incomplete beta function in its parameters.
    step = df * jnp.finfo(df.dtype).eps ** (1 / 3)
    return df_dot * (_student_tail(df + step, z) - _student_tail(df - step, z)) / (2 * step)


_student_tail.defjvps(
    _student_tail_by_df, lambda z_dot, tail, df, z: -z_dot * jnp.exp(StudentT(df)._log_standard(z))
)
