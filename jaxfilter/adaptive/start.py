"""A user's starting b, P and Σ, in the estimators' order and units."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core import checks, lags, linalg
from jaxfilter.core.diagonal import dense
from jaxfilter.core.matrices import covariance
from jaxfilter.recursive.base import Orders
from jaxfilter.recursive.coefficients import Coefficients

_KEYS = "ar", "ma", "intercept", "cov", "noise_cov"


def read_start(start: Any, orders: Orders, scale: Float[Array, " n"]) -> tuple[Coefficients, Array]:
    if not isinstance(start, Mapping):
        raise TypeError(f"start must be a dict with some of {_KEYS}; got {type(start).__name__}")
    for key in start:
        checks.one_of("a key of start", key, _KEYS)
    n, dtype = len(scale), scale.dtype
    shapes = {"ar": (orders.p, n, n), "ma": (orders.q, n, n), "intercept": (n * orders.intercept,)}

    def given(name: str) -> Array:
        shape = shapes[name]
        value = checks.real_array(f"start[{name!r}]", start.get(name, np.zeros(shape)))
        if value.size != np.prod(shape) or not (
            checks.is_traced(value) or np.isfinite(value).all()
        ):
            raise ValueError(f"start[{name!r}] must be finite, of shape {shape}; got {value.shape}")
        return jnp.ravel(value).astype(dtype)

    def square(name: str, units: Array) -> Array:
        value, size = start.get(name, jnp.diag(units**2)), len(units)
        value = value if np.ndim(value) else value * np.eye(size)
        checked = covariance(f"start[{name!r}]", value, size, "for this model", varying=False)
        return dense(checked).astype(dtype) / jnp.outer(units, units)

    # The paper's b holds each matrix by rows, and ours holds each equation's coefficients.
    b, count = jnp.concatenate(list(map(given, shapes))), (orders.p + orders.q) * n * n
    matrices, constants = jnp.split(jnp.arange(len(b)), [count])
    order = jnp.hstack(
        [lags.side_by_side(matrices.reshape(-1, n, n)), constants.reshape(n, -1)]
    ).ravel()
    ratios = jnp.tile(jnp.outer(scale, 1 / scale).ravel(), orders.p + orders.q)
    units = jnp.append(ratios, scale[: len(constants)])
    root = linalg.factor(square("cov", units))
    return Coefficients((b / units)[order], root[order]), square("noise_cov", scale)
