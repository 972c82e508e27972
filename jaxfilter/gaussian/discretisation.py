"""The exact discretisation of dx = (A x + b) dt + dW, where dW has the covariance Q dt.

A series gives a short step, which is doubled until it is long enough. Van Loan's exponential of a
larger matrix would hold exp(-A dt) too, which overflows on a long step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.core import linalg

_SHORT = 0.25  # the most that |A| dt is in the series
_TERMS = {4: 8, 8: 15}
_MOST_DOUBLINGS = 64

Matrices = Float[Array, "*T d d"]


def discretise(
    A: Matrices, b: Float[Array, "*T d"], Q: Matrices, dt: Float[Array, "*T"]
) -> tuple[Matrices, Float[Array, "*T d"], Matrices]:
    """F, c and the noise's covariance, for each step."""
    dt = dt[..., None, None]
    size = lax.stop_gradient(jnp.abs(A).sum(-1, keepdims=True).max(-2, keepdims=True) * dt)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(size / _SHORT, 1)))
    h = dt * jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, 0.5**doublings)

    # F is carried less the identity, whose rounding would swamp a slow state beside a fast one.
    def term(sums: Any, k: Array) -> Any:
        E, c, W = sums
        return (
            h / k * (A + A @ E),
            h / k * (b[..., None] + A @ c),
            h / k * (Q + A @ W + W @ A.mT),
        ), None

    def double(sums: Any, turn: Array) -> Any:
        def doubled() -> Any:
            E, c, W = sums
            moved = W + E @ W
            after = 2 * E + E @ E, 2 * c + E @ c, W + moved + moved @ E.mT
            return tuple(
                jnp.where(turn < doublings, *pair) for pair in zip(after, sums, strict=True)
            )

        return if_any((turn < doublings).any(), doubled, lambda: sums), None

    zero = jnp.zeros(jnp.broadcast_shapes(h.shape, Q.shape, A.shape, b[..., None].shape), h.dtype)
    orders = jnp.arange(_TERMS[h.dtype.itemsize], 0, -1, dtype=h.dtype)
    sums = lax.scan(term, (zero, zero[..., :1], zero), orders)[0]
    E, c, W = lax.scan(jax.checkpoint(double), sums, jnp.arange(_MOST_DOUBLINGS, dtype=h.dtype))[0]
    return E + jnp.eye(E.shape[-1], dtype=E.dtype), c[..., 0], linalg.symmetric(W)
