"""A Gaussian given some entries of a vector, whose covariance may be singular."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg


def whitening(cov: Float[Array, "n n"], observed: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """A W with WᵀW the inverse of the observed block of `cov`, and zero for the rest."""
    block = cov * jnp.outer(observed, observed)
    _, pivots, inverse = linalg.eliminate(block, jnp.eye(len(cov), dtype=cov.dtype))
    return inverse * linalg.reciprocal(linalg.root(pivots), pivots > 0)[:, None]


def condition(
    cov: Float[Array, "d d"], cross: Float[Array, "d n"], W: Float[Array, "n n"]
) -> tuple[Float[Array, "d n"], Float[Array, "d d"]]:
    """The gain, and what is left of `cov`. `cross` is the covariance with what `W` whitens."""
    white = cross @ W.T
    return white @ W, linalg.symmetric(cov - white @ white.T)
