"""Lag polynomials I - Φ₁B - … - ΦₚBᵖ with matrix coefficients."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.backend.tracing import full_precision
from jaxfilter.core.linalg import reciprocal

_SQUARINGS = 10


def side_by_side(lags: Float[Array, "p n n"]) -> Float[Array, "n pn"]:
    count, size, _ = lags.shape
    return lags.swapaxes(0, 1).reshape(size, count * size)


def by_lag(wide: Float[Array, "n pn"]) -> Float[Array, "p n n"]:
    size, width = wide.shape
    return wide.reshape(size, width // size, size).swapaxes(0, 1)


def companion(lags: Float[Array, "p n n"]) -> Float[Array, "pn pn"]:
    """The transition of (y[t], …, y[t-p+1])."""
    top = side_by_side(lags)
    size, width = top.shape
    return jnp.vstack([top, jnp.eye(width - size, width, dtype=top.dtype)])


def spectral_radius(matrix: Float[Array, "d d"]) -> Float[Array, ""]:
    """An upper bound, typically within 0.3%: ‖Aᵐ‖^(1/m). Accelerators have no general `eig`."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.sqrt((power**2).sum())
        power *= reciprocal(norm, norm > 0)
        return power @ power, norm

    norms = lax.scan(square, matrix, length=_SQUARINGS + 1)[1]
    return jnp.exp(jnp.log(norms) @ 0.5 ** jnp.arange(len(norms), dtype=norms.dtype))


@full_precision
def responses(F: Array, G: Array, H: ArrayLike, steps: int) -> Float[Array, "steps+1 n k"]:
    """H Fʰ G for h from 0 to `steps`."""
    return lax.scan(lambda x, _: (F @ x, H @ x), jnp.asarray(G), length=steps + 1)[1]


def damped(lags: Float[Array, "p n n"], limit: ArrayLike) -> Float[Array, "p n n"]:
    """Scale all eigenvalues of the companion alike, so that none is larger than `limit`."""
    if not len(lags):
        return lags
    if lags.size == 1:
        return lags * (limit / jnp.maximum(jnp.abs(lax.stop_gradient(lags)), limit))
    share = limit / jnp.maximum(spectral_radius(companion(lax.stop_gradient(lags))), limit)
    return lags * share ** jnp.arange(1, len(lags) + 1, dtype=lags.dtype)[:, None, None]
