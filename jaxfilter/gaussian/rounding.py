"""Whether the covariance form has lost digits, by subtracting large numbers to leave small ones.

That happens after a long gap, in which P grows as a power of its length under a trend. It also
happens in every time step if several outputs mix the states and have very little noise.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.sharing import Observed
from jaxfilter.core import linalg, loops
from jaxfilter.core.diagonal import Diagonal, dense
from jaxfilter.core.types import Data
from jaxfilter.gaussian import initial, passes
from jaxfilter.gaussian.recursions import covariance_step, joseph
from jaxfilter.gaussian.system import Steps, System, unpadded

_SPAN = 8
# How many times its own noise an output must get from the states' before rounding can matter.
_PRECISE = 3e3


def has_long_gap(observed: Any) -> Any:
    """True if a series misses 15 time steps running before the data end. NumPy stays NumPy."""
    xp: Any = np if isinstance(observed, np.ndarray) else jnp
    padded = xp.pad(observed, ((0, -len(observed) % _SPAN), (0, 0)))
    seen = padded.reshape(-1, _SPAN, observed.shape[1]).any(1)
    return (seen[1:] & ~seen[:-1]).any()


def has_precise_output(G: Any, Q: Any, H: Any, R: Any) -> Any:
    """True if one of several outputs has very little noise, but some. NumPy stays NumPy."""

    def variances(cov: Any) -> Any:
        values = cov.values if isinstance(cov, Diagonal) else cov.diagonal(0, -2, -1)
        return values.reshape(-1, values.shape[-1])

    def passed_on(matrix: Any, noise: Any) -> Any:
        return (dense(matrix) ** 2 * noise).sum(-1).reshape(-1, matrix.shape[-2]).max(0)

    if H.shape[-2] == 1 or not Q.shape[-1]:
        return False
    noise, own = variances(Q).max(0), variances(R)
    noise = noise if G is None else passed_on(G, noise)
    # A state without noise of its own may get the others' through F.
    return ((own > 0) & (passed_on(H, noise + (noise == 0) * noise.max()) > _PRECISE * own)).any()


def loses_digits(
    of_states: bool, observed: Observed, y: Data, system: System, _: None
) -> Bool[Array, ""]:
    """Whether rounding is a noticeable share of a variance that matters to the innovations.

    With `of_states`, a state's variance matters however small it is.
    """
    system, steps = unpadded(system, y, observed)
    start, eps = initial.split(system), linalg.epsilon(y)

    def update(error: Float[Array, "d d"], row: Any) -> tuple[Array, Array]:
        """What rounding has added to P, which later updates damp, and its share of S."""
        h, gain, precision = row
        # Joseph's form protects a state that is observed by itself.
        new = eps * gain**2 * linalg.reciprocal(precision, precision > 0) * jnp.abs(1 - gain * h)
        damped = joseph(error, gain, jnp.zeros_like(precision), h @ error, lambda half: half @ h)
        return damped + new * np.eye(len(h), dtype=y.dtype), h @ error @ h * precision

    def step(carry: tuple[Array, Array], now: Steps) -> tuple[Any, None]:
        P, (gain, precision, _) = covariance_step(now, carry[0])
        error, shares = loops.each(update, jnp.zeros_like(P), (now.H, gain, precision))
        floor, allowed = 1 / start.leverage, eps ** (1 / 3)
        if of_states and len(now.H) > 1:  # an output without noise leaves variances of 0
            floor *= (now.R == 0).any()
        excess = linalg.diagonal(error) - allowed * (linalg.diagonal(P) + floor)
        if len(now.H) > 1:
            excess = jnp.concatenate([excess, (shares - allowed) * (now.R > 0)])
        return now.held((P, jnp.maximum(carry[1], excess.max())), carry), None

    first = start.cov, jnp.zeros((), y.dtype)
    return passes.sweep(step, first, steps.prepared(), len(steps))[0][1] > 0
