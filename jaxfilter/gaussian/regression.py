"""EM's M step for a linear equation with normal noise: a regression, from expected sums.

The sums are of the noise e at the old coefficients, not of the outcome, so nothing large cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg

Change = Float[Array, "n k"]  # of the coefficients on the regressors z


class Products(NamedTuple):
    rows: Float[Array, ""]
    ee: Float[Array, "n n"]
    ez: Float[Array, "n k"]
    zz: Float[Array, "k k"]

    @classmethod
    def of(
        cls,
        weights: Float[Array, " T"],
        e: Float[Array, "T n"],
        z: Float[Array, "T k"],
        covs: tuple[Array, Array, Array],
    ) -> "Products":
        """From means, and the summed covariances ee, ez and zz. Those cover the first of z."""
        ee, ez, zz = covs
        e, z = (jnp.where(weights[:, None] > 0, x, 0) for x in (e, z))
        known = 0, z.shape[1] - len(zz)
        ez, zz = jnp.pad(ez, ((0, 0), known)), jnp.pad(zz, known)
        return cls(weights.sum(), e.T @ e + ee, e.T @ z + ez, z.T @ z + zz)

    @classmethod
    def of_one(cls, mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> "Products":
        """For a single draw, on a constant."""
        one = jnp.ones((), mean.dtype)
        return cls(one, jnp.outer(mean, mean) + cov, mean[:, None], one.reshape(1, 1))

    def squares(self, change: Change) -> Float[Array, "n n"]:
        """The sum of the noise's outer products after `change`."""
        cross = change @ self.ez.T
        return linalg.symmetric(self.ee - cross - cross.T + change @ self.zz @ change.T)

    def best_change(self, free: Bool[np.ndarray, " k"]) -> Change:
        return linalg.solve(self.zz * np.outer(free, free), self.ez.T * free[:, None]).T


def transition_products(
    weights: Float[Array, " T"],
    noise: Float[Array, "T n"],
    regressors: Float[Array, "T k"],
    F: Float[Array, "n d"],
    covs: tuple[Float[Array, "T n n"], Float[Array, "T n d"], Float[Array, "T d d"]],
) -> Products:
    """For the noise x - F p - …, from the covariances of x, of x with p, and of p."""
    now, cross, before = (summed(weights, x) for x in covs)
    with_p = cross - F @ before
    return Products.of(
        weights, noise, regressors, (now - F @ cross.T - with_p @ F.T, with_p, before)
    )


def summed(weights: Float[Array, " T"], rows: Float[Array, "T a b"]) -> Float[Array, "a b"]:
    """The weights are 0 or 1."""
    return jnp.where(weights[:, None, None] > 0, rows, 0).sum(0)


def expected_log_density(
    count: Array, squares: Float[Array, "n n"], cov: Array
) -> Float[Array, ""]:
    """Of `count` draws from N(0, `cov`), less a constant. `cov` may be its diagonal."""
    if cov.ndim == 1:
        return -(count * jnp.log(cov) + linalg.diagonal(squares) / cov).sum() / 2
    lower = jnp.linalg.cholesky(cov)
    return (
        -count * jnp.log(jnp.diag(lower)).sum() - jnp.trace(cho_solve((lower, True), squares)) / 2
    )
