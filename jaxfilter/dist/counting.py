"""Exact binomial and Poisson draws that stay quick under `vmap`, where all wait for the slowest.

A small mean is drawn by inversion, whose steps are a few products each. A larger one takes
Hörmann's (1993) transformed rejection, in a loop that does not start unless some draw needs it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.backend import random, series
from jaxfilter.backend.batching import any_in_batch

# float32 still holds the probability of 0 at this mean.
_SMALL = 50
_STEPS = 16  # of inversion, in one turn of its loop

LogProb = Callable[[Array], Array]


class _Hat(NamedTuple):
    """k = ⌊(2a / (½ - |u|) + b) u + centre⌋ has a density that, times exp(height), covers p(k)."""

    a: Array
    b: Array
    centre: Array
    log_height: Array


def poisson(key: PRNGKeyArray, rate: Array, log_prob: LogProb) -> Array:
    def hat() -> _Hat:
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        return _Hat(-0.059 + 0.02483 * b, b, rate + 0.43, jnp.log(1.1239 + 1.1328 / (b - 3.4)))

    return _draw(key, rate, -rate, lambda k: rate, hat, log_prob)


def binomial(key: PRNGKeyArray, n: Array, p: Array, log_prob: LogProb) -> Array:
    """For p up to ½."""

    def hat() -> _Hat:
        spread = jnp.sqrt(n * p * (1 - p))
        b, peak = 1.15 + 2.53 * spread, log_prob(jnp.floor((n + 1) * p))
        height = jnp.log((2.83 + 5.1 / b) * spread) + peak
        return _Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5, height)

    odds, q = p / (1 - p), 1 - p
    # log1p(-p), from the logarithm that vectorises: the factor undoes the rounding of q.
    log_q = jnp.where(q == 1, -p, series.log(q) * p / (1 - q))
    return _draw(key, n * p, n * log_q, lambda k: (n - k) * odds, hat, log_prob)


def _draw(
    key: PRNGKeyArray, mean: Array, log_first: Array, growth: Any, hat: Any, log_prob: LogProb
) -> Array:
    """p(0) = exp(`log_first`), and p(k + 1) = p(k) growth(k) / (k + 1)."""
    is_large = (mean > _SMALL) & jnp.isfinite(mean)

    def uniform(stream: Any) -> Array:
        return random.uniform_in_stream(key, stream, mean.shape, mean.dtype)

    def subtract(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, left, mass, count = state
        for _ in range(_STEPS):
            count, mass = count + (left > 0), mass * (growth(k) * (1 / (k + 1)))
            k, left = k + 1, left - mass
        return k, left, mass, count

    def is_searching(state: tuple[Array, ...]) -> Array:
        k, left, mass, _ = state
        return any_in_batch(((left > 0) & ((k < mean) | (mass > jnp.finfo(k.dtype).eps ** 1.5))).any())

    first, zero = jnp.exp(log_first), jnp.zeros((), mean.dtype)
    left = jnp.where(mean <= _SMALL, uniform(0) - first, 0)
    _, left, _, count = lax.while_loop(is_searching, subtract, (zero, left, first, 0 * mean))
    # Rounding can leave the masses a little short of 1. The middle takes what is over.
    count = jnp.where(left > 0, jnp.round(mean), count)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, wanted, count = state
        (a, b, centre, log_height), u, v = hat(), uniform(turn) - 0.5, uniform(turn + 1)
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + centre)
        taken = wanted & (series.log(v / (a / edge**2 + b)) + log_height <= log_prob(k))
        return turn + 2, wanted & ~taken, jnp.where(taken, k, count)

    state = jnp.uint32(1), is_large, count
    count = lax.while_loop(lambda state: any_in_batch(state[1].any()), attempt, state)[2]
    return jnp.where(mean >= 0, count, jnp.nan)
