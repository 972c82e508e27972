"""Finite mixtures."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.core.checks import is_traced
from jaxfilter.dist.base import Distribution, Shape, parameter, sum_per_draw
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.multivariate import MultivariateNormal


class Mixture(Distribution):
    """With probability `weights[i]`, a draw from `components[i]`. Each entry chooses on its own."""

    weights: Float[Array, " k"]
    components: tuple[Distribution, ...]

    def __init__(self, weights: ArrayLike, components: Sequence[Any]) -> None:
        shares = parameter("weights", weights, positive=True)
        parts = tuple(as_distribution("each component", part) for part in components)
        if not parts or np.shape(shares) != (len(parts),):
            raise ValueError(
                f"weights must have one entry for each of the {len(parts)} components; "
                f"got shape {np.shape(shares)}"
            )
        if not is_traced(shares) and abs(np.sum(shares) - 1) > 1e-5:
            raise ValueError(f"weights must sum to 1; got {np.sum(shares):g}")
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"components must have one shape; got {[p.shape for p in parts]}")
        if any(isinstance(part, MultivariateNormal) for part in parts):
            raise TypeError("the components of a Mixture must have independent entries")
        self._set(weights=shares, components=parts)

    @property
    def shape(self) -> Shape:
        return self.components[0].shape

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        terms = self._each(lambda part: part.log_prob(x))
        return logsumexp(terms, axis=-1, b=jnp.asarray(self.weights, terms.dtype))

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._average(lambda part: part.mean)

    @property
    def variance(self) -> Float[Array, "..."]:
        mean = self.mean
        return self._average(lambda part: part.variance + (part.mean - mean) ** 2)

    def _draw(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        choosing, *keys = jax.random.split(key, 1 + len(self.components))
        draws = [part._draw(key, shape) for part, key in zip(self.components, keys, strict=True)]
        logs = jnp.log(self.weights)
        chosen = jax.random.categorical(choosing, lax.stop_gradient(logs), shape=shape + self.shape)
        values = jnp.select([chosen == at for at in range(len(draws))], [d[0] for d in draws])
        return values, sum_per_draw(logs[chosen], shape) + sum(score for _, score in draws)

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below, above = self._average(lambda part: jnp.stack(part._tails(x)))
        return below, above

    def _spread(self) -> Float[Array, "..."]:
        mean = self.mean
        return self._average(lambda part: part._spread() + jnp.abs(part.mean - mean))

    def _is_valid(self) -> Bool[Array, ""]:
        shares = jnp.all(self.weights >= 0) & (jnp.abs(self.weights.sum() - 1) <= 1e-5)
        return shares & self._each(lambda part: part._is_valid()).all()

    def _each(self, function: Callable[[Distribution], Array]) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*map(function, self.components)), axis=-1)

    def _average(self, function: Callable[[Distribution], Array]) -> Array:
        values = self._each(function)
        return (jnp.where(self.weights > 0, values, 0) * self.weights).sum(-1)
