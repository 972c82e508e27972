"""Terms of log densities that keep their digits for large arguments (Loader 2000)."""

from jaxtyping import Array
from jaxtyping import Float
import jax
import jax.numpy as jnp
import math
from jaxfilter.backend.series import polynomial

_LARGE = 12


def stirling_error(n: Float[Array, "..."]) -> Float[Array, "..."]:
    """log n! less Stirling's formula, n log n - n + log(2πn) / 2, for n > 0."""
    small, inverse = jnp.minimum(n, _LARGE), 1 / jnp.maximum(n, _LARGE)
    stirling = (small + 0.5) * jnp.log(small) - small + math.log(2 * math.pi) / 2
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
    series = inverse * polynomial(terms, inverse**2)
    return jnp.where(n <= _LARGE, jax.scipy.special.gammaln(small + 1) - stirling, series)


def deviance(x: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """x log(x / mean) + mean - x, for positive arguments."""
    near = jnp.abs(x - mean) < 0.2 * (x + mean)
    v = (x - mean) / (x + mean)
    terms = [1 / (2 * k + 3) for k in range(11 if v.dtype.itemsize == 8 else 5)]
    series = (x - mean) * v + 2 * x * v**3 * polynomial(terms, v**2)
    return jnp.where(near, series, x * (jnp.log(x) - jnp.log(mean)) + mean - x)
