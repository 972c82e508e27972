"""Whether a long gap has cost the covariance form its digits.

In a gap P grows, as a power of the gap's length under a trend. The updates after it then subtract
large numbers to leave small ones.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.backend.sharing import Observed
from jaxfilter.core import linalg
from jaxfilter.core.types import Data
from jaxfilter.gaussian import initial, passes
from jaxfilter.gaussian.recursions import covariance_step
from jaxfilter.gaussian.system import Steps, System, unpadded

_SPAN = 8


def has_long_gap(observed: Any) -> Any:
    """True if a series misses 15 time steps running before the data end. NumPy stays NumPy."""
    xp: Any = np if isinstance(observed, np.ndarray) else jnp
    padded = xp.pad(observed, ((0, -len(observed) % _SPAN), (0, 0)))
    seen = padded.reshape(-1, _SPAN, observed.shape[1]).any(1)
    return (seen[1:] & ~seen[:-1]).any()


def loses_digits(observed: Observed, y: Data, system: System, _: None) -> Bool[Array, ""]:
    """Whether the rounding of some update is a noticeable share of a variance that it leaves."""
    system, steps = unpadded(system, y, observed)
    start, eps = initial.split(system), linalg.epsilon(y)

    def step(carry: tuple[Array, Array], now: Steps) -> tuple[Any, None]:
        P, (gain, precision, _) = covariance_step(now, carry[0])
        removed = gain**2 * linalg.reciprocal(precision, precision > 0)[:, None]
        # Joseph's form protects a state that is observed by itself.
        rounding = eps * (removed * jnp.abs(1 - gain * now.H)).sum(0)
        excess = rounding - eps ** (1 / 3) * (linalg.diagonal(P) + floor)
        return now.held((P, jnp.maximum(carry[1], excess.max())), carry), None

    floor, first = 1 / start.leverage, (start.cov, jnp.zeros((), y.dtype))
    return passes.sweep(step, first, steps.prepared(), len(steps))[0][1] > 0
