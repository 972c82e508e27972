"""Random numbers for many particles at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

Shape = tuple[int, ...]


def words(key: PRNGKeyArray, shape: Shape) -> UInt32[Array, "..."]:
    return jax.random.bits(key, shape, jnp.uint32)


def uniform(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """Strictly between 0 and 1."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def exponential(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    return -jnp.log(uniform(key, shape, dtype))


def normal(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    return jax.random.normal(key, shape, dtype)
