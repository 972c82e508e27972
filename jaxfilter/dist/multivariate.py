"""The multivariate normal distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.core import linalg
from jaxfilter.core.checks import real_array
from jaxfilter.core.matrices import covariance
from jaxfilter.dist.base import Distribution, Shape
from jaxfilter.dist.univariate import Normal


class MultivariateNormal(Distribution):
    """loc + scale z, with z ~ N(0, I). The covariance is scale scaleᵀ; see `from_cov`.

    Args:
        loc: (n,).
        scale: (n, k).

    Example:
        >>> law = jf.dist.MultivariateNormal(np.zeros(2), np.eye(2))
        >>> law.log_prob(np.ones(2)).shape
        ()
    """

    loc: Float[Array, " n"]
    scale: Float[Array, "n k"]
    reparameterised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        loc, scale = real_array("loc", self.loc), real_array("scale", self.scale)
        if loc.ndim != 1 or scale.ndim != 2 or len(scale) != len(loc):
            raise ValueError(
                f"loc and scale must have shapes (n,) and (n, k); got {loc.shape} and {scale.shape}"
            )
        self._set(loc=loc, scale=scale)

    @classmethod
    def from_cov(cls, loc: ArrayLike, cov: ArrayLike) -> "MultivariateNormal":
        """With this covariance. If it is singular, there are draws but no density."""
        loc = real_array("loc", loc)
        cov = covariance("cov", cov, np.size(loc), "to match loc", varying=False)
        return cls(loc, linalg.factor(jnp.asarray(cov)))

    @property
    def shape(self) -> Shape:
        return self.loc.shape

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return jnp.vectorize(self.log_marginal, signature="(n)->()")(x)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.loc

    @property
    def variance(self) -> Float[Array, " n"]:
        return (self.scale**2).sum(1)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "... n"]:
        z = random.normal(key, (*shape, self.scale.shape[1]), jnp.result_type(self.scale))
        return self.loc + z @ self.scale.T

    @property
    def normals(self) -> int:
        return self.scale.shape[1]

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, " n"]:
        return self.loc + self.scale @ z

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """Of each entry alone."""
        return Normal(self.loc, self.spread()).tails(x)

    def spread(self) -> Float[Array, " n"]:
        return linalg.root(self.variance)

    def covariance(self) -> Float[Array, "n n"]:
        return jnp.asarray(self.scale) @ self.scale.T

    def log_marginal(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        seen, identity = ~jnp.isnan(y), jnp.eye(len(y), dtype=y.dtype)
        cov = linalg.among(seen, self.covariance())
        # The whitening matrix is found apart from the error, so that particles share it.
        _, variances, whiten = linalg.eliminate(cov, identity)
        errors = whiten @ jnp.where(seen, jnp.where(seen, y, 0) - self.loc, 0)
        terms = errors**2 / variances + jnp.log(variances) + math.log(2 * math.pi)
        return -jnp.where(seen, terms, 0).sum() / 2
