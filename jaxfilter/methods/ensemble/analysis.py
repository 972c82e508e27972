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
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.core import linalg
from jaxfilter.methods.ensemble.localization import GaspariCohn

_STATES_AT_ONCE = 128
_MOST_ROUNDING = 0.01
# Enough for eigenvalues up to 10¹⁵ and 10²⁴.
_TURNS = {4: 24, 8: 36}
_SAFE = 0.03  # a smaller bound would send the largest eigenvalue within rounding of 0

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


def log_density(S: Whitened, error: Float[Array, " m"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Of `error` under N(0, I + SᵀS), without the terms in 2π; and whether rounding hides the I."""
    n, m = S.shape
    inverse, log_determinant = _inverse(gram := _plus_identity(S.T @ S if m < n else S @ S.T))
    condition = linalg.diagonal(gram).max() * linalg.diagonal(inverse).max()
    weights = None if m < n else inverse @ (S @ error)
    square = (
        error @ inverse @ error
        if weights is None
        else ((error - weights @ S) ** 2).sum() + weights @ weights
    )
    return -(square + log_determinant) / 2, condition * linalg.epsilon(S) > _MOST_ROUNDING


def _plus_identity(matrix: Array) -> Array:
    return matrix + jnp.eye(len(matrix), dtype=matrix.dtype)


def _inverse(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """And the log determinant, of a positive definite matrix."""
    _, pivots, whiten = linalg.eliminate(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return (whiten.T / pivots) @ whiten, jnp.log(pivots).sum()


def _inverse_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Of a matrix with no eigenvalue under 1, by Newton and Schulz with Chen and Chow's scaling.

    It takes products alone, since batched calls of LAPACK side by side can deadlock.
    """

    def improved(Y: Array, Z: Array, least: Array) -> tuple[Array, ...]:
        """The eigenvalues of Z Y lie between `least` squared and 1, and both ends close in."""
        bound = jnp.maximum(least, _SAFE)
        scale = jnp.sqrt(3 / (1 + bound + bound**2))
        T = scale / 2 * (3 * identity - scale**2 * Z @ Y)
        return Y @ T, T @ Z, scale * least * (3 - (scale * least) ** 2) / 2

    def turn(state: tuple[Array, ...], _: None) -> Any:
        is_short = state[2] < 1 - 4 * linalg.epsilon(matrix)
        return if_any(is_short, lambda: improved(*state), lambda: state, in_loop=True), None

    identity, size = (
        jnp.eye(len(matrix), dtype=matrix.dtype),
        lax.stop_gradient(jnp.abs(matrix).sum(0).max()),
    )
    first = matrix / (2 * size), identity, lax.rsqrt(2 * size)
    (_, Z, least), _ = lax.scan(jax.checkpoint(turn), first, length=_TURNS[matrix.dtype.itemsize])
    return Z * jnp.where(least > 0.99, lax.rsqrt(2 * size), jnp.nan)
