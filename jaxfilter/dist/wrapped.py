"""Distributions on a circle."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.core import circle
from jaxfilter.core.pytree import static
from jaxfilter.dist.base import Compound, Distribution, Shape, parameter
from jaxfilter.dist.foreign import as_distribution

# The copies that a density sums. They hold all of a normal whose deviation is half a period.
_TURNS = (-2, -1, 0, 1, 2)
_MOST_JOINT = 3


class Wrapped(Compound):
    """A distribution whose values mean the same after each whole period, as angles do.

    Draws lie within half a period of 0. The mean and the variance are those before wrapping.

    Args:
        distribution: Any distribution with a mean.
        period: One for all components, or a list with None for each linear one.

    Example:
        >>> law = jf.dist.Wrapped(jf.dist.Normal(179.0, 2.0), 360)
        >>> bool(law.log_prob(-179.0) == law.log_prob(181.0))
        True
    """

    distribution: Distribution
    period: Any
    circular: tuple[bool, ...] = static()

    def __init__(self, distribution: Any, period: Any = 2 * math.pi) -> None:
        law = as_distribution("distribution", distribution)
        size, is_list = math.prod(law.shape), isinstance(period, list | tuple) or np.ndim(period)
        each = list(period) if is_list else [period] * size
        if len(each) != size or len(law.shape) > 1:
            raise ValueError(f"period must be one number, or one for each of {size}; got {period}")
        given = [x for x in each if x is not None] if is_list else period
        period = parameter("period", given, positive=True, zero=False)
        circular = tuple(x is not None for x in each)
        self._set(distribution=law, period=period, circular=circular)

    @property
    def shape(self) -> Shape:
        return self.distribution.shape

    @property
    def periods(self) -> Float[Array, " n"]:
        zeros = jnp.zeros(len(self.circular), jnp.result_type(self.mean))
        return zeros.at[np.flatnonzero(self.circular)].set(jnp.asarray(self.period, zeros.dtype))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._summed(self.distribution.log_prob, jnp.asarray(x))

    def log_marginal(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        if not self._is_joint:
            return super().log_marginal(y)
        # A missing angle's copies would each count in full.
        repeats = (jnp.isnan(y) & np.array(self.circular)).sum() * math.log(len(_TURNS))
        return self._summed(self.distribution.log_marginal, y) - repeats.astype(y.dtype)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.distribution.mean

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.distribution.variance

    def covariance(self) -> Float[Array, "n n"]:
        return self.distribution.covariance()

    def spread(self) -> Float[Array, "..."]:
        return self.distribution.spread()

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """From half a period below the mean."""
        return self.distribution.tails(circle.nearest(jnp.asarray(x), self.mean, self._periods))

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        values, score = self.distribution.sample_with_score(key, shape)
        return circle.nearest(values, 0, self._periods), score

    @property
    def normals(self) -> int | None:
        return self.distribution.normals

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, "..."]:
        return self.distribution.from_normals(z)

    def is_valid(self) -> Bool[Array, ""]:
        return self.distribution.is_valid() & jnp.all(jnp.asarray(self.period) > 0)

    def _stand_in(self) -> ArrayLike:
        return jax.lax.stop_gradient(self.mean)

    @property
    def _periods(self) -> Array:
        return self.periods.reshape(self.shape)

    @property
    def _is_joint(self) -> bool:
        return jax.eval_shape(self.distribution.log_prob, self.mean).shape != self.shape

    def _summed(self, density: Any, x: Array) -> Array:
        x, circular = circle.nearest(x, self.mean, self._periods), np.array(self.circular)
        if not self._is_joint:
            logs = jnp.stack([density(x + k * self._periods) for k in _TURNS])
            return jnp.where(circular.reshape(self.shape), jax.nn.logsumexp(logs, 0), logs[0])
        if circular.sum() > _MOST_JOINT:
            raise ValueError(f"a joint density can have up to {_MOST_JOINT} circular components")
        counts = np.array(list(itertools.product(*(_TURNS if c else [0] for c in circular))))
        shifts = counts.astype(x.dtype) * self._periods
        return jax.nn.logsumexp(jax.vmap(lambda shift: density(x + shift))(shifts), 0)
