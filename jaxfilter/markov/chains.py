"""Transition matrices, whose entry [i, j] is the chance of going from i to j."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import linalg, loops
from jaxfilter.core.checks import real_array
from jaxfilter.core.loops import PerStep

# How far a sum of probabilities may be from 1. Within that, it is rescaled.
_SLACK = 1e-4


class Chain(NamedTuple):
    initial: Float[Array, " K"]  # before the first time step
    transition: Any  # (K, K), or a `PerStep` of them

    @classmethod
    def of(cls, initial: Any, transition: Any, dtype: Any) -> "Chain":
        A = _rescaled(jnp.asarray(transition, dtype))
        first = A if A.ndim == 2 else A[0]
        start = stationary(first) if initial is None else _rescaled(jnp.asarray(initial, dtype))
        return cls(start, A if A.ndim == 2 else PerStep(A))


def probabilities(name: str, value: Any) -> Any:
    """`value`, if it sums to 1 along its last axis. A traced one is left to `are_probabilities`."""
    array = real_array(name, value)
    if not (array.ndim and array.size):
        raise ValueError(f"{name} must be an array of probabilities; got shape {array.shape}")
    if is_traced(array):
        return array
    values = np.asarray(array)
    if not (values >= 0).all():
        raise ValueError(f"{name} must hold probabilities; got {values[~(values >= 0)][0]}")
    if (wrong := np.argwhere(np.atleast_1d(~(abs(values.sum(-1) - 1) <= _SLACK)))).size:
        at = tuple(wrong[0].tolist())[: values.ndim - 1]
        is_square = values.ndim > 1 and values.shape[-1] == values.shape[-2]
        hint = "; its columns do, so transpose it" * bool(
            is_square and np.allclose(values.sum(-2), 1)
        )
        place = f"each row of {name}" if at else name
        raise ValueError(
            f"{place} must sum to 1, but {f'{name}{list(at)}' if at else 'it'} sums to "
            f"{values[at].sum():.6g}{hint}"
        )
    return array


def are_probabilities(array: Any) -> Bool[Array, ""]:
    return jnp.all(array >= 0) & jnp.all(jnp.abs(jnp.sum(array, -1) - 1) <= _SLACK)


def stationary(A: Float[Array, "K K"]) -> Float[Array, " K"]:
    """By the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts.

    Every move gets a chance far below rounding. So a chain with several stationary distributions
    gets the one that it reaches from a uniform start.
    """
    index, eps = jnp.arange(len(A), dtype=jnp.int32), linalg.epsilon(A)

    def remove(A: Array, k: Array) -> tuple[Array, Array]:
        leaving = jnp.where(index < k, A[k], 0)
        entering = jnp.where(index < k, A[:, k], 0) / leaving.sum()
        return A + entering[:, None] * leaving, entering

    def restore(p: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        p = jnp.where(index == row[0], (p * row[1]).sum(), p)
        return p / p.sum(), None

    p = (index == 0).astype(A.dtype)
    if len(A) > 1:
        entering = loops.each(remove, A + eps**2, index[1:], reverse=True)[1]
        p = loops.each(restore, p, (index[1:], entering))[0]
    return linalg.zeroed(p, lax.stop_gradient(p) < eps**1.5)


def _rescaled(p: Float[Array, "... K"]) -> Float[Array, "... K"]:
    return p / p.sum(-1, keepdims=True)
