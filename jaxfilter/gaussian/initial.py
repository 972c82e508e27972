"""The prior, split so that a large variance is never added to a small one.

x₀ = m + ξ + A δ, with ξ ~ N(0, P) and independent δ, which is N(0, I) or diffuse. Any such split
gives the same results. The choices here only keep rounding small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import all_rows
from jaxfilter.gaussian.system import System, loaded, times, variances


class Start(NamedTuple):
    mean: Float[Array, "d 1"]
    cov: Float[Array, "d d"]
    columns: Float[Array, "d c"] | None  # A
    is_wide: Bool[Array, ""] | bool  # whether A is not 0
    leverage: Float[Array, " d"]  # about the most that one observation says of each state


def diffuse_columns(system: System) -> tuple[bool, ...]:
    """Which columns of A are diffuse. They come last."""
    count = sum(system.diffuse)
    return (False,) * (len(system.diffuse) - count) * system.may_be_wide + (True,) * count


def sizes(columns: Float[Array, "d c"], leverage: Float[Array, " d"]) -> Float[Array, " c"]:
    """The variance of each column, against that of an innovation."""
    return (columns**2 * leverage[:, None]).max(0)


def narrow_if_possible(
    start: Start, diffuse: tuple[bool, ...], function: Callable[[Start], Any]
) -> Any:
    """`function(start)`, spared the columns of A when all are 0. A fit calls it in a loop."""
    if start.columns is None or any(diffuse):
        return function(start)
    narrow = start._replace(columns=None)
    return if_any(start.is_wide, lambda: function(start), lambda: function(narrow), in_loop=True)


def split(system: System, smoothing: bool = False) -> Start:
    """A smoothed variance may end far below the prior's, so `smoothing` keeps more in A."""
    mean, P0, diffuse = system.initial_mean[:, None], system.initial_cov, np.array(system.diffuse)
    fixed = lax.stop_gradient(system)
    leverage, least = _scales(fixed)
    if not diffuse_columns(system):
        return Start(mean, P0, None, False, leverage)

    def kept(columns: Array) -> Array:
        size = sizes(columns, leverage)
        return least * linalg.reciprocal(size, size > 0)

    identity = np.eye(len(P0), dtype=P0.dtype)
    columns: Any = identity[:, diffuse]
    cov = identity * (kept(jnp.asarray(identity)) * diffuse)
    if diffuse.all() or not system.may_be_wide:
        return Start(mean, cov + P0, jnp.asarray(columns), True, leverage)

    finite = np.flatnonzero(~diffuse)
    root = identity[:, finite] @ linalg.factor(P0[finite][:, finite] if diffuse.any() else P0)
    held = lax.stop_gradient(root)
    # A column that stays in P costs at most a third of the digits.
    stays = sizes(held, leverage) <= linalg.epsilon(P0) ** (-1 / 3)
    if smoothing:  # whose rounding grows as the square of these ratios
        first = loops.at_step(fixed, 0)
        noise, limit = linalg.diagonal(loaded(first.G, first.Q)), linalg.epsilon(P0) ** -0.2
        stays = (sizes(held, leverage) <= limit) & (held**2 <= limit * noise[:, None]).all(0)
    share = jnp.where(stays, 1, jnp.minimum(kept(held), 1))
    wide = root * jnp.sqrt(1 - share)
    cov += (held * share) @ held.T + linalg.zeroed(P0 - wide @ wide.T)
    is_wide = bool(diffuse.any()) or (share < 1).any()
    return Start(mean, cov, jnp.hstack([wide, columns]), is_wide, leverage)


def _scales(system: System) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """Each state's leverage, and the variance to leave in P, as a share of an innovation's.

    P must not start at 0. The filter given δ would then never correct an explosive state that has
    no noise, nor a moving average that is not invertible, and an innovation variance could be 0.
    """
    H, R = all_rows(system.H), variances(all_rows(system.R)).min(0)
    H = H[0] if len(H) == 1 else jnp.abs(H).max(0)

    def look_ahead(carry: tuple[Array, Array, Array], lag: Array) -> Any:
        loading, noise, reach = carry
        now = loops.at_step(system, lag)  # which stops at the last row
        pushed = loading if now.G is None else loading @ now.G
        noise += (times(pushed, now.Q) * pushed).sum(1) * (lag < 3)
        loading = loading @ now.F
        # A slope is seen more and more, but has been corrected long before.
        return (loading, noise, jnp.where(loading**2 > 1e4 * reach, loading**2, reach)), None

    lags = jnp.arange(H.shape[1], dtype=jnp.int32)
    _, noise, reach = loops.each(look_ahead, (H, R, jnp.zeros_like(H)), lags)[0]
    noise = jnp.where(noise > 0, noise, 1)
    seen = (jnp.maximum(reach, H**2) / noise[:, None]).max(0)
    faintest = jnp.min(seen, where=seen > 0, initial=jnp.inf)
    leverage = jnp.where((seen > 0) | jnp.isinf(faintest), seen, faintest)
    eps = linalg.epsilon(H)
    return leverage, jnp.maximum(eps, eps**0.25 - (R / noise).min())
