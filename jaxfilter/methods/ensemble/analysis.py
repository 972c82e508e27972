"""The update of an ensemble, from anomalies alone.

With n members and m observations, S holds the anomalies of their predictions of y, whitened by the
noise and divided by √(n - 1). The gain is then Aᵀ S (I + SᵀS)⁻¹, for the states' anomalies A. Each
function of SᵀS is taken of the smaller of that and S Sᵀ.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.methods.ensemble.localization import GaspariCohn

_STATES_AT_ONCE = 512

Whitened = Float[Array, "n m"]


def increments(
    S: Whitened, error: Float[Array, " m"], shifts: Whitened | None, A: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """Member i moves by the gain times `error` - `shifts[i]`, or with None by a square root."""
    (n, m), scale = S.shape, math.sqrt(len(S) - 1)
    gram = _plus_identity(S.T @ S if m < n else S @ S.T)
    if shifts is None:
        # The anomalies become (I + S Sᵀ)^(-1/2) A, which gives them Kalman's covariance.
        root = _inverse_root(gram)
        if m >= n:
            return (root @ (root @ (S @ error))) @ A / scale + root @ A - A
        seen, shrink = S.T @ A, root @ _inverse(_plus_identity(root))[0] @ root
        return (root @ (root @ error)) @ seen / scale - (S @ shrink) @ seen
    inverse, misses = _inverse(gram)[0], (error - shifts) / scale
    return (misses @ inverse) @ (S.T @ A) if m < n else ((misses @ S.T) @ inverse) @ A


def local_increments(
    S: Whitened,
    error: Array,
    shifts: Whitened | None,
    noises: Any,
    A: Float[Array, "n l d"],
    taper: GaspariCohn,
) -> Float[Array, "n l d"]:
    """Each state takes its own update, in which an observation's precision is tapered."""

    def of_state(own: tuple[Array, Array, Array]) -> Array:
        at, weights, anomalies = own
        root = jnp.sqrt(weights).astype(S.dtype)
        local = None if shifts is None else shifts[:, at] * root
        # Tapering widens the noise, so its whitened draws stay as they are.
        local = local if noises is None else local - noises[:, at]
        return increments(S[:, at] * root, error[at] * root, local, anomalies)

    states = taper.neighbours, taper.weights, jnp.moveaxis(A, -1, 0)
    return jnp.moveaxis(lax.map(of_state, states, batch_size=_STATES_AT_ONCE), 0, -1)


def log_density(S: Whitened, error: Float[Array, " m"]) -> Float[Array, ""]:
    """Of `error` under N(0, I + SᵀS), without the terms in 2π."""
    n, m = S.shape
    inverse, log_determinant = _inverse(_plus_identity(S.T @ S if m < n else S @ S.T))
    if m < n:
        return -(error @ inverse @ error + log_determinant) / 2
    weights = inverse @ (S @ error)
    return -(((error - weights @ S) ** 2).sum() + weights @ weights + log_determinant) / 2


def _plus_identity(matrix: Array) -> Array:
    return matrix + jnp.eye(len(matrix), dtype=matrix.dtype)


def _inverse(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """And the log determinant, of a positive definite matrix."""
    _, pivots, whiten = linalg.eliminate(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return (whiten.T / pivots) @ whiten, jnp.log(pivots).sum()


@jax.custom_jvp
def _inverse_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    roots, vectors = _roots(matrix)
    return (vectors / roots) @ vectors.T


@_inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """That of `eigh` is infinite where eigenvalues repeat, as they do here."""
    roots, vectors = _roots(primals[0])
    slopes = -1 / (jnp.outer(roots, roots) * (roots[:, None] + roots))
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors / roots) @ vectors.T, change


def _roots(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    values, vectors = linalg.eigen(matrix)
    return jnp.sqrt(jnp.maximum(values, 1)), vectors
