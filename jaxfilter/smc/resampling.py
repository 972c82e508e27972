"""Resampling in O(n), with no search over the particles.

The weights, scaled to sum to n, tile the interval from 0 to n. A scheme drops n points on it, and a
particle gets one offspring for each point on its tile. The tiles' ends are added up in fixed
point, which is exact: a zero weight gets no room, and float32 loses nothing over 10⁷ particles.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jaxfilter.backend import random
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.variants import with_variant

# A unit interval holds a Poisson(1) number of points, and over 31 with probability 10⁻³⁶.
_SEARCH_STEPS = (16, 8, 4, 2, 1)


class _Positions(NamedTuple):
    whole: Int[Array, " n"]
    fraction: UInt32[Array, " n"]  # in units of 2⁻³²


def _lanes(size: int) -> int:
    return next(lanes for lanes in (8, 10, 5, 6, 4, 1) if size % lanes == 0)


def _sum_in_turn(values: Array) -> Array:
    """A running sum that takes turns among a few equal parts of `values`.

    Any order serves for tiles and for offspring, and this one vectorises: it is three times as
    fast as `cumsum` on a CPU.
    """
    parts = values.reshape(_lanes(len(values)), -1)
    totals = fusion_barrier(lambda parts: sum(parts[1:], parts[0]), parts)

    def continued(before: Array, parts: Array) -> Array:
        return jnp.concatenate(list(itertools.accumulate(parts, initial=before))[1:])

    return fusion_barrier(continued, _sum_in_order(totals) - totals, parts)


def _sum_in_order(values: Array) -> Array:
    return jnp.cumsum(values, dtype=values.dtype)


def _place(turn: Int[Array, "..."], size: int) -> Int[Array, "..."]:
    """The index that `_sum_in_turn` visits in this turn."""
    lanes = _lanes(size)
    within, lane = divmod(turn.astype(jnp.uint32), lanes)  # a signed division costs more
    return (lane * (size // lanes) + within).astype(jnp.int32)


def _running_sum(sizes: Float[Array, " n"], add: Callable[..., Array] = _sum_in_turn) -> _Positions:
    in_one, in_two = (functools.partial(way, add=add) for way in (_in_one_word, _in_two_words))
    if jax.dtypes.canonicalize_dtype(jnp.int64) == jnp.int64:
        # A TPU's compiler runs out of memory on a running sum of 64 bits.
        return lax.platform_dependent(sizes, tpu=in_two, default=in_one)
    # On a GPU each sum is four kernels.
    return with_variant(in_two, jax.enable_x64(True)(in_one), sizes)


def _in_one_word(sizes: Float[Array, " n"], add: Callable[..., Array]) -> _Positions:
    total = add((sizes * 2.0**32).astype(jnp.int64))
    return _Positions((total >> 32).astype(jnp.int32), total.astype(jnp.uint32))


def _in_two_words(sizes: Float[Array, " n"], add: Callable[..., Array]) -> _Positions:
    whole = jnp.floor(sizes)
    part = ((sizes - whole) * 2.0**32).astype(jnp.uint32)
    fraction = add(part)
    wrapped = fraction < part
    return _Positions(add(whole.astype(jnp.int32) + wrapped), fraction)


def _systematic(key: PRNGKeyArray, expected: Float[Array, " n"], count: int) -> Int[Array, " n"]:
    """Each scheme returns how many points lie before the end of each tile."""
    whole, fraction = _running_sum(expected)
    return whole + (random.words(key, ()) < fraction)


def _stratified(key: PRNGKeyArray, expected: Float[Array, " n"], count: int) -> Int[Array, " n"]:
    whole, fraction = _running_sum(expected)
    return whole + (random.words(key, (count,)).at[whole].get(mode="clip") < fraction)


def _multinomial(
    key: PRNGKeyArray, expected: Float[Array, " n"], count: int, drawn: ArrayLike | None = None
) -> Int[Array, " n"]:
    """Exponential gaps give uniform points in order. Only the first `drawn` of them are used."""
    drawn = count if drawn is None else drawn
    gaps = random.exponential(key, (count + 1,), expected.dtype) * (jnp.arange(count + 1) <= drawn)
    points = _running_sum(gaps * (drawn / gaps.sum()), _sum_in_order)
    whole, fraction = _running_sum(expected)
    before = _sum_in_order(_tally(points.whole + 1, count + 2))
    found, limit = before[whole], before[whole + 1]
    for step in _SEARCH_STEPS:
        last = points.fraction.at[found + step - 1].get(mode="clip")
        found += step * ((found + step <= limit) & (last < fraction))
    return jnp.minimum(found, drawn)


def _residual(key: PRNGKeyArray, expected: Float[Array, " n"], count: int) -> Int[Array, " n"]:
    sure = jnp.floor(expected)
    given = _sum_in_turn(sure.astype(jnp.int32))
    return given + _multinomial(key, expected - sure, count, jnp.maximum(count - given[-1], 0))


SCHEMES: dict[str, Callable[..., Int[Array, " n"]]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def ancestors(
    scheme: str, key: PRNGKeyArray, weights: Float[Array, " n"], count: int | None = None
) -> Int[Array, " count"]:
    """The parents of `count` offspring. `weights` sum to 1."""
    count = count or len(weights)
    ends = SCHEMES[scheme](key, lax.stop_gradient(weights) * count, count)
    # Rounding can leave the last point just past the last tile, which then takes it.
    places = jnp.where(ends < jnp.minimum(ends[-1], count), _place(ends, count), count)
    return _place(_sum_in_turn(_tally(places, count)), len(weights))


def _tally(values: Int[Array, " n"], size: int) -> Int[Array, " size"]:
    """How often each number below `size` occurs."""
    return jnp.zeros(size, jnp.int32).at[values].add(1, mode="drop", wrap_negative_indices=False)
