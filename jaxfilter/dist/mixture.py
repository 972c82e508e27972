"""Finite mixtures."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.dist.base import Compound, Distribution, Shape, is_joint, parameter, sum_per_draw
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.multivariate import MultivariateNormal
from jaxfilter.dist.univariate import LocationScale


class Mixture(Compound):
    """With probability `weights[i]`, a draw from `components[i]`. Each entry chooses on its own.

    Components whose `log_prob` is joint are chosen whole.

    Args:
        weights: (k,), with a sum of 1.
        components: k distributions of one shape.

    Example:
        >>> parts = jf.dist.Normal(0.0, 1.0), jf.dist.Normal(0.0, 10.0)
        >>> law = jf.dist.Mixture([0.9, 0.1], parts)
        >>> law.log_prob(0.5).shape
        ()
    """

    weights: Float[Array, " k"]
    components: tuple[Distribution, ...]

    def __init__(self, weights: ArrayLike, components: Sequence[Any]) -> None:
        given = parameter("weights", weights, positive=True)
        parts = tuple(as_distribution("each component", part) for part in components)
        if not parts or np.shape(given) != (len(parts),):
            raise ValueError(
                f"weights must have one entry for each of the {len(parts)} components; "
                f"got shape {np.shape(given)}"
            )
        if not is_traced(given) and abs(np.sum(given) - 1) > 1e-5:
            raise ValueError(f"weights must sum to 1; got {np.sum(given):g}")
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"components must have one shape; got {[p.shape for p in parts]}")
        is_uneven = len(set(map(is_joint, parts))) > 1
        if is_uneven or any(isinstance(part, MultivariateNormal) for part in parts):
            raise TypeError("the components of a Mixture must have independent entries")
        self._set(weights=given, components=parts)

    @property
    def shape(self) -> Shape:
        return self.components[0].shape

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        terms = self.of_each(lambda part: part.log_prob(x))
        weights = jnp.asarray(self.weights, terms.dtype)
        if any(isinstance(part, LocationScale) for part in self.components):
            return logsumexp(terms, axis=-1, b=weights)
        # Where no component can give x, masking afterwards alone would leave NaN in the gradient.
        is_possible = ~jnp.isneginf(terms).all(-1)
        value = logsumexp(jnp.where(is_possible[..., None], terms, 0), axis=-1, b=weights)
        return jnp.where(is_possible, value, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._average(lambda part: part.mean)

    @property
    def variance(self) -> Float[Array, "..."]:
        mean = self.mean
        return self._average(lambda part: part.variance + (part.mean - mean) ** 2)

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        choosing, *keys = jax.random.split(key, 1 + len(self.components))
        draws = [
            part.sample_with_score(key, shape)
            for part, key in zip(self.components, keys, strict=True)
        ]
        logs = jnp.log(self.weights)
        # A draw must have the density of `log_prob`, so joint components are chosen whole.
        choices = (1,) * len(self.shape) if is_joint(self.components[0]) else self.shape
        chosen = jax.random.categorical(choosing, lax.stop_gradient(logs), shape=shape + choices)
        values = jnp.select([chosen == at for at in range(len(draws))], [d[0] for d in draws])
        return values, sum_per_draw(logs[chosen], shape) + sum(score for _, score in draws)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below, above = self._average(lambda part: jnp.stack(part.tails(x)))
        return below, above

    def spread(self) -> Float[Array, "..."]:
        mean = self.mean
        return self._average(lambda part: part.spread() + jnp.abs(part.mean - mean))

    def is_valid(self) -> Bool[Array, ""]:
        normalised = jnp.all(self.weights >= 0) & (jnp.abs(self.weights.sum() - 1) <= 1e-5)
        return normalised & self.of_each(lambda part: part.is_valid()).all()

    def _stand_in(self) -> ArrayLike:
        return 0

    def of_each(self, function: Callable[[Distribution], Array]) -> Array:
        """`function` of each component, along a last axis."""
        return jnp.stack(jnp.broadcast_arrays(*map(function, self.components)), axis=-1)

    def _average(self, function: Callable[[Distribution], Array]) -> Array:
        values = self.of_each(function)
        return (jnp.where(self.weights > 0, values, 0) * self.weights).sum(-1)
