"""Where a series begins, ends and has gaps, for the likelihoods that need it in one piece."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.sharing import until_last
from jaxfilter.core.types import Data


def gap_bound(y: Float[np.ndarray, "T n"]) -> int:
    """The incomplete rows between the first value and the last, rounded up to share programs."""
    absent = np.isnan(y)
    rows = np.flatnonzero(~absent.all(1))
    count = int(absent[rows[0] : rows[-1] + 1].any(1).sum()) if rows.size else 0
    return count and max(8, 1 << (count - 1).bit_length())


def from_first_value(y: Data, *others: Any) -> tuple[Bool[Array, " T"], list[Any]]:
    """The rows up to the last value, once all arrays are turned so that `y` begins with one."""
    first = jnp.argmax(~jnp.isnan(y).all(1))
    turned = [jnp.roll(x, -first, 0) for x in (y, *others)]
    return until_last(~jnp.isnan(turned[0])), turned


def bridged(y: Float[Array, "T 1"]) -> Float[Array, "T 1"]:
    """With a straight line across each gap. The ends stay NaN."""
    times, absent = jnp.arange(len(y))[:, None], jnp.isnan(y)
    before = lax.cummax(jnp.where(absent, 0, times))
    after = lax.cummin(jnp.where(absent, len(y) - 1, times), reverse=True)
    share = ((times - before) / jnp.maximum(after - before, 1)).astype(y.dtype)
    return y[before, 0] + share * (y[after, 0] - y[before, 0])


def has_no_gap(y: Data) -> Bool[Array, ""]:
    active, (y,) = from_first_value(y)
    return ~(active & jnp.isnan(y).any(1)).any()
