"""Random numbers for many particles at once, from a JAX key.

On a CPU, `jax.random.normal` runs Threefry as five passes over memory and then calls a scalar
logarithm. The same cipher written out, with series for the logarithm and the sine, vectorises.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxfilter.backend import series
from jaxfilter.backend.batching import flattened
from jaxfilter.backend.compat import trick
from jaxfilter.backend.fusion import fusion_barrier

Shape = tuple[int, ...]
Words = UInt32[Array, "..."]
Uniforms = Callable[[Any], Array]

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011).
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# Below this many numbers, JAX's own generator is as quick, and compiles sooner.
_FEW = 64


@trick(plain=jax.random.split)
def split(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """`jax.random.split`, in one kernel where a CPU would run a loop."""
    if (
        str(jax.random.key_impl(key)) != "threefry2x32"
        or not jax.config.values["jax_threefry_partitionable"]
    ):
        return jax.random.split(key, count)
    first, second = jax.random.key_data(key)
    halves = _threefry(first, second, np.uint32(0), lax.iota(jnp.uint32, count))
    return jax.random.wrap_key_data(jnp.stack(halves, 1), impl="threefry2x32")


def words(key: PRNGKeyArray, shape: Shape) -> Words:
    return fusion_barrier(lambda key: _block(key, math.prod(shape), 0)[0], key).reshape(shape)


def uniform(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """Strictly between 0 and 1."""
    if math.prod(shape) < _FEW:
        return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2
    below_one = 1 - jnp.finfo(dtype).epsneg
    return jnp.minimum(_unit(*_block(key, math.prod(shape), 0), dtype), below_one).reshape(shape)


def each_entry(draw: Callable[..., Array], key: PRNGKeyArray, *parameters: Array) -> Array:
    """`draw(uniform, *parameters)`, which treats each entry alone. It has no derivative.

    `uniform(stream)` has a number above 0 and at most 1 for each entry. Streams are independent.
    """

    def of_words(first: Words, second: Words, place: Words, *parameters: Array) -> Array:
        def uniform(stream: Any) -> Array:
            return _unit(*_threefry(first, second, ~jnp.uint32(stream), place), parameters[0].dtype)

        return draw(uniform, *parameters)

    shape = parameters[0].shape
    place = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return flattened(
        of_words, *jnp.broadcast_arrays(*_key_words(key), place, *lax.stop_gradient(parameters))
    )


def unit(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """Above 0 and at most 1, by code that vectorises over keys too."""
    return _unit(*_block(key, math.prod(shape), 0), dtype).reshape(shape)


def exponential(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    return -series.log(uniform(key, shape, dtype))


def normal(key: PRNGKeyArray, shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """By Box and Muller: a radius and an angle give two independent normals."""
    size = math.prod(shape)
    if size < _FEW:
        return jax.random.normal(key, shape, dtype)
    pairs = -(-size // 2)
    # In a loop with floats, the cipher would fill only half of each vector register.
    (high, low), turn = fusion_barrier(
        lambda key: (_block(key, pairs, 0), _block(key, pairs, 1)), key
    )
    radius = jnp.sqrt(-2 * series.log(_unit(high, low, dtype)))
    return fusion_barrier(_sides, radius, *turn)[:size].reshape(shape)


def _sides(radius: Array, high: Words, signs: Words) -> Array:
    """All the sines and then all the cosines, each with a sign of its own."""
    angle = _unit(high, signs, radius.dtype) * (math.pi / 2)
    pairs = (signs & 1, angle), (signs & 2, math.pi / 2 - angle)
    return jnp.concatenate([jnp.where(sign, radius, -radius) * series.sine(x) for sign, x in pairs])


def _block(key: PRNGKeyArray, size: int, stream: int) -> tuple[Words, Words]:
    if size >= 2**32:
        raise ValueError(f"one draw holds under 2³² random numbers; got {size:,}")
    first, second = _key_words(key)
    # JAX counts from 0 in both words, so its draws and splits from this key are not these.
    return _threefry(first, second, ~np.uint32(stream), lax.iota(jnp.uint32, size))


def _key_words(key: PRNGKeyArray) -> Words:
    data = jax.random.key_data(key)
    return data if len(data) == 2 else jax.random.bits(key, (2,), jnp.uint32)


def _threefry(first: Any, second: Any, left: Any, right: Any) -> tuple[Words, Words]:
    keys = first, second, first ^ second ^ _PARITY
    left, right = left + keys[0], right + keys[1]
    for turn in range(20):
        by = _ROTATIONS[turn % 8]
        left = left + right
        right = ((right << by) | (right >> (32 - by))) ^ left
        if turn % 4 == 3:
            count = turn // 4 + 1
            left, right = left + keys[count % 3], right + keys[(count + 1) % 3] + np.uint32(count)
    return left, right


def _unit(high: Words, low: Words, dtype: Any) -> Float[Array, "..."]:
    """Above 0 and at most 1. The two lowest bits of `low` are left for other uses."""
    coarse, fine = ((word >> 8).astype(jnp.int32).astype(dtype) for word in (high, low))
    finest = (high & 255).astype(jnp.int32).astype(dtype)
    return (coarse + (fine + (finest + 0.5) * 2.0**-8) * 2.0**-24) * 2.0**-24
