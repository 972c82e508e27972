"""Mixtures of Gaussians. Weights sum to 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import linalg, weighted
from jaxfilter.core.linalg import root


def merge(
    means: Float[Array, "n d"], covs: Float[Array, "n d d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The one Gaussian with the mixture's mean and covariance."""
    mean, between = weighted.moments(means, weights)
    weight = weights[:, None, None]
    return mean, between + (weight * jnp.where(weight > 0, covs, 0)).sum(0)


def summary(
    means: Float[Array, "n d"], covs: Array, weights: Float[Array, " n"], levels: tuple[float, ...]
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Any]:
    """The mean, the covariance and any quantiles."""
    return *merge(means, covs, weights), _quantiles(
        means, covs, weights, levels
    ) if levels else None


def _quantiles(means: Array, covs: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    stds = root(linalg.diagonal(covs))
    unknown = jnp.isinf(stds).any(0)
    stds = jnp.where(unknown, 1, stds)

    def cdf(x: Array) -> Array:
        return weights @ jnp.where(stds > 0, jax.scipy.special.ndtr((x - means) / stds), x >= means)

    centre = weights @ means
    spread = weights @ (stds + jnp.abs(means - centre))
    found = weighted.solve_quantiles(cdf, centre, spread, levels)
    return weighted.unbounded(unknown[:, None], found, levels)
