"""Starting values for an ARIMA model, from least squares and the sample autocorrelations."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core import lags, linalg
from jaxfilter.families.constraints import from_partials

# A search that starts close to the unit circle has little slope to follow.
_AR_RADIUS, _MA_RADIUS = 0.98, 0.9
# The first partial autocorrelations of AR and MA parts that nearly cancel: at a low frequency, at
# a high one, as a smooth trend and at two cycles. Each may lead to a maximum of its own.
_CANCELLING = (
    ([0.9], [0.7]),
    ([-0.8], [-0.6]),
    ([0.995, -0.95], [0.9]),
    ([0.7, -0.85], [0.7, -0.6]),
    ([-0.4, -0.85], [-0.4, -0.6]),
)

Start = tuple[Float[Array, " p"], Float[Array, " q"], Float[Array, ""]]


def regressed(
    y: Float[Array, " T"], X: Float[Array, "T k"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"], Float[Array, " T"]]:
    """Least squares on the rows with no NaN: β, a factor of n (XᵀX)⁻¹, and the residuals."""
    seen, count = ~jnp.isnan(y), X.shape[1]
    if not count:
        return X[0], X[:0], y
    # In reverse order the inverse of R comes out lower triangular.
    columns, right = jnp.where(seen, X.T[::-1], 0), jnp.where(seen, y, 0)[None]
    R, projections, rest = linalg.triangularised(columns, right)
    R += jnp.diag(linalg.diagonal(R) == 0)
    inverse = linalg.solve_general(R, jnp.eye(count, dtype=y.dtype))
    root = jnp.tril(inverse[::-1, ::-1]) * jnp.sqrt(seen.sum().astype(y.dtype))
    return (inverse @ projections)[::-1, 0], root, jnp.where(seen, rest[0], jnp.nan)


def factor_starts(w: Float[Array, " T"], p: int, q: int, step: int) -> list[Start]:
    """φ, θ and the share of the variance that they leave, for lags that are `step` apart."""
    none = jnp.zeros(0, w.dtype)
    if not p + q:
        return [(none, none, jnp.ones((), w.dtype))]
    order = p + (q and 2 * q + (6 if step == 1 else 2))
    w = jnp.nan_to_num(w / jnp.nanmax(jnp.abs(w)))
    reaches = np.minimum(step * np.arange(order + 1), len(w))
    products = jnp.stack([w[lag:] @ w[: len(w) - lag] for lag in reaches])
    correlations = products / products[0]
    long = _yule_walker(correlations, order)
    left = jnp.clip(1 - long @ correlations[1:], linalg.epsilon(w) ** 0.5, 1)
    if not q:
        return [(_damped(long, _AR_RADIUS), none, left)]
    # Durbin's method: θ(B) times the long autoregression should end at lag p.
    padded = jnp.pad(jnp.append(jnp.ones(1, w.dtype), -long), q)
    shifts = padded[q + np.arange(order + 1)[:, None] - np.arange(q + 1)]
    tail = shifts[p + 1 :]
    ma = -linalg.solve(tail[:, 1:].T @ tail[:, 1:], tail[:, 1:].T @ tail[:, :1])[:, 0]
    ma = -_damped(-ma, _MA_RADIUS)
    ar = _damped(-(shifts[1 : p + 1, 0] + shifts[1 : p + 1, 1:] @ ma), _AR_RADIUS)
    starts = [(ar, ma, left)]
    if p:
        starts.append((_damped(_yule_walker(correlations, p), _AR_RADIUS), 0 * ma, left))
    for pair in (pair for pair in _CANCELLING if len(pair[0]) <= p and len(pair[1]) <= q):
        partials = (np.pad(x, (0, n - len(x))) for x, n in zip(pair, (p, q), strict=True))
        ar, ma = (from_partials(jnp.asarray(x, w.dtype)) for x in partials)
        starts.append((ar, -ma, left))
    return starts


def _yule_walker(correlations: Float[Array, " lags"], order: int) -> Float[Array, " order"]:
    places = np.arange(order)
    toeplitz = correlations[abs(places[:, None] - places)]
    return linalg.solve(toeplitz, correlations[1 : order + 1, None])[:, 0]


def _damped(coefficients: Float[Array, " p"], radius: float) -> Float[Array, " p"]:
    return lags.damped(coefficients[:, None, None], radius)[:, 0, 0]
