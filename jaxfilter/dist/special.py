"""Terms of log densities that keep their digits for large arguments (Loader 2000)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.backend.series import polynomial

_LARGE = 12


def stirling_error(n: Float[Array, "..."]) -> Float[Array, "..."]:
    """log n! less Stirling's formula, n log n - n + log(2πn) / 2, for n > 0."""
    small, inverse = jnp.minimum(n, _LARGE), 1 / jnp.maximum(n, _LARGE)
    stirling = (small + 0.5) * jnp.log(small) - small + math.log(2 * math.pi) / 2
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
    series = inverse * polynomial(terms, inverse**2)
    return jnp.where(n <= _LARGE, jax.scipy.special.gammaln(small + 1) - stirling, series)


def deviance(
    x: Float[Array, "..."], mean: Float[Array, "..."], log: Any = jnp.log
) -> Float[Array, "..."]:
    """x log(x / mean) + mean - x, for positive arguments."""
    near = jnp.abs(x - mean) < 0.2 * (x + mean)
    v = (x - mean) / (x + mean)
    terms = [1 / (2 * k + 3) for k in range(11 if v.dtype.itemsize == 8 else 5)]
    series = (x - mean) * v + 2 * x * v**3 * polynomial(terms, v**2)
    return jnp.where(near, series, x * (log(x) - log(mean)) + mean - x)


def log_binomial(k: Array, rest: Array, p: Array, q: Array) -> Array:
    """The log probability of k successes and `rest` failures, for positive real arguments."""
    n = k + rest
    errors = stirling_error(n) - stirling_error(k) - stirling_error(rest)
    spread = jnp.log(2 * math.pi * k * (rest / n))
    return errors - deviance(k, n * p) - deviance(rest, n * q) - spread / 2


def beta_tails(a: Any, b: Any, x: Any, rest: Any) -> tuple[Array, Array]:
    """Both tails of Beta(a, b) at x, where `rest` is 1 - x."""
    return jax.scipy.special.betainc(a, b, x), jax.scipy.special.betainc(b, a, rest)
