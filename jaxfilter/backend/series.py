"""Elementary functions as series. These vectorise, where XLA's call a scalar routine on a CPU."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import calls
from jaxfilter.backend.compat import trick


@trick(plain=jnp.log)
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """A series on a CPU. A TPU cannot take the bits of a float64, and its own is quick."""
    return _LOG.bind(x)[0]


def _by_bits(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For normal positive x = m 2ᵉ with m near 1: e log 2 + 2 artanh((m - 1) / (m + 1))."""
    layout = jnp.finfo(x.dtype)
    whole = np.dtype(f"int{layout.bits}")
    bits = lax.bitcast_convert_type(x, whole)
    power = (bits - np.array(0.5**0.5, x.dtype).view(whole)) >> layout.nmant
    mantissa = lax.bitcast_convert_type(bits - (power << layout.nmant), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    terms = [2 / (2 * k + 1) for k in range(10 if layout.bits == 64 else 5)]
    return power.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * polynomial(terms, s * s)


_LOG: Any = calls.primitive(
    "series_log",
    lambda x: [jnp.log(x)],
    lambda x: [x],
    cpu=lambda x: [_by_bits(x)],
    primitive_batchers=lambda x, axes: (_LOG.bind(*x), axes),
    primitive_jvps=lambda x, dots: (_LOG.bind(*x), [dots[0] / x[0]]),
)


@trick(plain=jnp.sin)
def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """From 0 to π/2."""
    count = 11 if x.dtype.itemsize == 8 else 7
    return x * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(count)], x * x)


def polynomial(rising: list[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    total: Any = rising[-1]
    for coefficient in rising[-2::-1]:
        total = total * x + coefficient
    return total
