"""Exact binomial and Poisson draws, made for a whole cloud at once even under `vmap`.

A small mean is drawn by inversion, whose steps are a few products each. A larger one takes
Hörmann's (1993) transformed rejection, which does not start unless some draw needs it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.backend import random, series
from jaxfilter.backend.batching import if_any
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.random import Uniforms
from jaxfilter.dist.special import deviance

# float32 still holds the probability of 0 at this mean.
_SMALL = 50
_STEPS = 16  # of inversion, in one turn of its loop
_MOST_TURNS = 200


class _Hat(NamedTuple):
    """k = ⌊(2a / (½ - |u|) + b) u + centre⌋ has a density that, times the height, covers p(k)."""

    a: Array
    b: Array
    centre: Array
    log_height: Array


@jax.jit
def poisson(key: PRNGKeyArray, rate: Array) -> Array:
    return random.each_entry(_poisson, key, rate)


@jax.jit
def binomial(key: PRNGKeyArray, n: Array, p: Array) -> Array:
    """For p up to ½. Both have one shape."""
    return random.each_entry(_binomial, key, n, p)


def _poisson(uniform: Uniforms, rate: Array) -> Array:
    def hat() -> _Hat:
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        return _Hat(-0.059 + 0.02483 * b, b, rate + 0.43, series.log(1.1239 + 1.1328 / (b - 3.4)))

    count = _by_inversion(uniform, rate, -rate, lambda k: rate)
    return _by_rejection(uniform, rate, count, hat, lambda k: _log_poisson(k, rate))


def _binomial(uniform: Uniforms, n: Array, p: Array) -> Array:
    def log_prob(k: Array) -> Array:  # but for a constant
        return _log_poisson(k, n * p) + _log_poisson(n - k, n * q)

    def hat() -> _Hat:
        spread = jnp.sqrt(n * p * q)
        b, peak = 1.15 + 2.53 * spread, log_prob(jnp.floor((n + 1) * p))
        height = series.log((2.83 + 5.1 / b) * spread) + peak
        return _Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5, height)

    odds, q = p / (1 - p), 1 - p
    # log(1 - p), by a series that keeps the digits of a small p.
    z, terms = p / (2 - p), [-2 / (2 * k + 1) for k in range(2 * p.dtype.itemsize + 1)]
    log_first = n * z * series.polynomial(terms, z**2)
    count = _by_inversion(uniform, n * p, log_first, lambda k: (n - k) * odds)
    return _by_rejection(uniform, n * p, count, hat, log_prob)


def _log_poisson(k: Array, mean: Array) -> Array:
    """By Stirling's series, which fails only for counts too small ever to be drawn."""
    count = jnp.maximum(k, 1)
    error = (1 / 12 - 1 / (360 * count**2)) / count + series.log(2 * math.pi * count) / 2
    return jnp.where(k > 0, -deviance(count, mean, series.log) - error, -jnp.inf)


def _by_inversion(uniform: Uniforms, mean: Array, log_first: Array, growth: Any) -> Array:
    """p(0) = exp(`log_first`), and p(k + 1) = p(k) growth(k) / (k + 1)."""

    def subtract(state: Any) -> Any:
        k, left, mass, count = state
        for _ in range(_STEPS):
            count, mass = count + (left > 0), mass * (growth(k) * (1 / (k + 1)))
            k, left = k + 1, left - mass
        return k, left, mass, count

    def is_searching(state: Any) -> Array:
        k, left, mass, _ = state
        return ((left > 0) & ((k < mean) | (mass > jnp.finfo(k.dtype).eps ** 1.5))).any()

    first, zero = fusion_barrier(jnp.exp, log_first), jnp.zeros((), mean.dtype)
    left = jnp.where(mean <= _SMALL, uniform(0) - first, 0)
    _, left, _, count = lax.while_loop(is_searching, subtract, (zero, left, first, 0 * mean))
    # Rounding can leave the masses a little short of 1. The middle takes what is over.
    return jnp.where(mean >= 0, jnp.where(left > 0, jnp.floor(mean), count), jnp.nan)


def _by_rejection(
    uniform: Uniforms, mean: Array, count: Array, hat: Callable[[], _Hat], log_prob: Any
) -> Array:
    def attempts() -> Array:
        def attempt(state: Any) -> Any:
            turn, count = state
            u, v = fusion_barrier(lambda: (uniform(turn) - 0.5, uniform(turn + 1)))
            edge = 0.5 - jnp.abs(u)
            k = fusion_barrier(lambda: jnp.floor((2 * a / edge + b) * u + (centre - whole)) + whole)
            taken = (edge > 0) & (series.log(v / (a / edge**2 + b)) + log_height <= log_prob(k))
            return turn + 2, jnp.where(taken & (count < 0), k, count)

        def is_wanted(state: Any) -> Array:
            return (state[1] < 0).any() & (state[0] < _MOST_TURNS)

        a, b, centre, log_height = hat()
        whole = jnp.floor(centre)  # added last, so that a large mean costs no digits
        found = lax.while_loop(is_wanted, attempt, (jnp.uint32(1), jnp.where(is_large, -1, count)))[
            1
        ]
        # A mean so large that the precision has lost its spread is its own draw.
        return jnp.where(found < 0, mean, found)

    is_large = (mean > _SMALL) & jnp.isfinite(mean)
    return if_any(is_large.any(), attempts, lambda: count)
