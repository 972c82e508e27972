"""The exact innovations of a stationary ARMA process with no gaps, in O(r) for each time step.

From a stationary start the state's covariance changes by a matrix of rank one, so the
Chandrasekhar recursions carry two vectors in its place (Morf, Sidhu and Kailath 1974).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import loops
from jaxfilter.core.loops import PerStep


class Factor(NamedTuple):
    """1 + c₁ Bˢ + c₂ B²ˢ + …, where B is the lag and s the `step`."""

    coefficients: Float[Array, " order"]
    step: int


def applied(factors: Sequence[Factor], x: Float[Array, "T ..."]) -> Float[Array, "rest ..."]:
    """The factors applied to `x`, in the time steps that have all their lags."""
    for coefficients, step in factors:
        reach = len(coefficients) * step
        rows = max(len(x) - reach, 0)
        lagged = (c * x[reach - step * (j + 1) :][:rows] for j, c in enumerate(coefficients))
        x = sum(lagged, x[reach:])
    return x


def degree(factors: Sequence[Factor]) -> int:
    return sum(len(coefficients) * step for coefficients, step in factors)


def expanded(factors: Sequence[Factor], size: int, dtype: Any) -> Float[Array, " size"]:
    """The first `size` coefficients of their product, from the leading 1 on."""
    reach = degree(factors)
    return applied(factors, np.eye(1, reach + size, reach, dtype=dtype)[0])


def autocovariances(
    ar: Sequence[Factor], ma: Sequence[Factor], lags: int, dtype: Any
) -> Float[Array, " lags+1"]:
    """Of φ(B) y = θ(B) ε with a unit variance of ε, from lag 0 on."""
    q = degree(ma)
    own: Any = np.eye(1, lags + q + 1, dtype=dtype)[0]
    if p := degree(ar):
        own = _of_autoregression(jnp.asarray(expanded(ar, p + 1, dtype)), lags + q)
    both_sides = (jnp if is_traced(own) else np).concatenate([own[q:0:-1], own])
    return applied(ma, applied(ma, both_sides)[::-1])[::-1]


def _of_autoregression(phi: Float[Array, " p+1"], lags: int) -> Float[Array, " lags+1"]:
    """Levinson's recursion down to order 0, and then each order's Yule-Walker equation."""

    def lower(pair: tuple[Array, Array], _: Array) -> Any:
        forward, backward = pair
        partial = backward[0]
        kept = (1 - partial) * (1 + partial)
        pair = (forward - partial * backward) / kept, _shifted(backward - partial * forward) / kept
        return pair, (forward[1:], kept)

    def extend(past: Array, order: Array) -> tuple[Array, Array]:
        new = -(orders[order] * past).sum(keepdims=True)
        return jnp.concatenate([new, past[:-1]]), new[0]

    p = len(phi) - 1
    orders, kept = loops.each(lower, (phi, phi[::-1]), jnp.arange(p))[1]
    first = jnp.eye(1, p, dtype=phi.dtype)[0]
    later = loops.each(extend, first, jnp.asarray(np.maximum(p - 1 - np.arange(lags), 0)))[1]
    return jnp.concatenate([first[:1], later]) / kept.prod()


def innovations(
    ar: Sequence[Factor], ma: Sequence[Factor], y: Float[Array, "T c"]
) -> tuple[Float[Array, "T c"], Float[Array, " T"]]:
    """Those of each column of `y`, and their variances as multiples of that of ε."""
    p, size = degree(ar), max(degree(ar), degree(ma), 1)
    gamma = jnp.asarray(autocovariances(ar, ma, size, y.dtype))
    phi = -jnp.asarray(expanded(ar, size + 1, y.dtype))[1:] if p else None
    # F P Hᵀ, in the form whose first state is y and whose F is a shift plus φ in its first column.
    gain = applied(ar, jnp.pad(gamma[1:], (p, 0)))
    return vectorised(_recursion, phi, gain, gamma[0], y)


def _recursion(phi: Array | None, gain: Array, variance: Array, y: Array) -> tuple[Array, Array]:
    def step(carry: Any, row: tuple[Array | None, Array], _: Array) -> Any:
        (mean, gain, change, variance), (phi, y) = carry, row
        error, partial = y - mean[0], change[0] / variance
        ahead, moved = _shifted(mean), _shifted(change)
        if phi is not None:
            ahead, moved = ahead + phi[:, None] * mean[0], moved + phi * change[0]
        return (
            ahead + gain[:, None] * (error / variance),
            gain - partial * moved,
            moved - partial * gain,
            variance - partial * change[0],
        ), (error, variance)

    first = jnp.zeros((len(gain), y.shape[1]), y.dtype), gain, gain, variance
    return loops.scan(step, first, (phi, PerStep(y)), len(y))[1]


def _shifted(x: Float[Array, "r ..."]) -> Float[Array, "r ..."]:
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])
