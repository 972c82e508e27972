"""Starting values for latent states, from principal components and least squares."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core import lags, linalg
from jaxfilter.core.status import Status, first_failure

_RADIUS = 0.98
# The least share of a variance that a start leaves to noise.
LEAST_NOISE = 0.02


def standardised(y: Float[Array, "N T n"]) -> tuple[Float[Array, "N T n"], Array, Array]:
    """With 0 for what is missing, and the centres and scales."""
    centre, scale = jnp.nanmean(y, (0, 1)), jnp.nanstd(y, (0, 1))
    return jnp.nan_to_num((y - centre) / scale), centre, scale


def varying(y: Float[Array, "N T n"]) -> Int[Array, ""]:
    """OK, or why the likelihood has no maximum."""
    return first_failure(
        (((~jnp.isnan(y)).sum((0, 1)) < 3).any(), Status.TOO_FEW_ROWS),
        ((jnp.nanmax(y, (0, 1)) == jnp.nanmin(y, (0, 1))).any(), Status.EXACT_FIT),
    )


def principal_components(z: Float[Array, "N T n"], count: int) -> Float[Array, "N T count"]:
    """Each has a mean square of 1, and rises with the sum of the columns."""
    flat = z.reshape(-1, z.shape[-1])
    values, vectors = jnp.linalg.eigh(flat.T @ flat / len(flat))
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    signs = jnp.where(vectors.sum(0) < 0, -1, 1)
    return z @ (vectors * signs / jnp.sqrt(jnp.maximum(values, linalg.epsilon(z) * values[0])))


def delayed(x: Float[Array, "N T k"], steps: int) -> Float[Array, "N T k"]:
    return jnp.pad(x, ((0, 0), (steps, 0), (0, 0)))[:, : x.shape[1]]


def slopes(z: Float[Array, "N T n"], x: Float[Array, "N T k"], used: Array) -> Float[Array, "n k"]:
    """Of each column of `z` on `x`, in the rows that it has `used`."""
    used = used.astype(x.dtype)
    products = jnp.einsum("stn,stk,stl->nkl", used, x, x)
    ridge = LEAST_NOISE * jnp.eye(x.shape[-1], dtype=x.dtype)
    crosses = jnp.einsum("stn,stk->nk", used * z, x)
    return jnp.vectorize(linalg.solve, signature="(k,k),(k,m)->(k,m)")(
        products + ridge, crosses[..., None]
    )[..., 0]


def autoregression(
    x: Float[Array, "N T k"], order: int, used: Array
) -> tuple[Float[Array, "order k k"], Float[Array, "k k"]]:
    """Stable lag matrices, and the noise's covariance. `x` has a variance of about 1."""
    past = jnp.concatenate([delayed(x, lag + 1) for lag in range(order)], -1)
    ar = lags.damped(lags.by_lag(slopes(x, past, jnp.broadcast_to(used, x.shape))), _RADIUS)
    noise = ((x - past @ lags.side_by_side(ar).T) * used).reshape(-1, x.shape[-1])
    return ar, noise.T @ noise / used.sum() + LEAST_NOISE * jnp.eye(x.shape[-1], dtype=x.dtype)
