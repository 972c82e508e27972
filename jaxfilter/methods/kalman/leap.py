"""Several rows of the likelihood for the price of one, when dense states outnumber the series.

F P Fᵀ costs O(d³) in each row. But k rows and the state after them are one linear function of the
state before, z = A x + w, so a single A P Aᵀ serves them all. z is then conditioned on the rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg, loops
from jaxfilter.core.operands import sandwich, symmetric
from jaxfilter.methods.kalman import forward
from jaxfilter.methods.kalman.forward import Gaussian, Innovation
from jaxfilter.methods.kalman.system import System

_FEWEST_STATES = 24
_FEWEST_ROWS, _MOST_ROWS = 4, 16
# A variance left alone for k rows may grow, and conditioning then cancels digits that single steps
# would keep. A leap that cancels more than this factor is not used.
_MOST_CANCELLED = 1e3


class Leap(NamedTuple):
    """z = A x + w, with the k n values of the rows first and the last state after them."""

    A: Float[Array, "kn+d d"]
    A_transposed: Float[Array, "d kn+d"]
    noise: Float[Array, "kn+d kn+d"]


def rows(system: System) -> int:
    """The k that suits a system with constant matrices, or 0 if single steps are as fast."""
    series, states = system.H.shape
    count = min(_MOST_ROWS, states // series)
    pays = isinstance(system.F, jax.Array) and states >= _FEWEST_STATES and count >= _FEWEST_ROWS
    return count if pays else 0


def plan(system: System) -> Leap:
    F, H, count = system.F, system.H, rows(system)
    (series, states), values = H.shape, count * len(H)

    def extend(carry: tuple[Array, Array, Array], row: Array) -> Any:
        """From a known start: the state's variance, and the earlier rows' covariance with it."""
        power, cov, cross = carry
        power, cov = F @ power, symmetric(sandwich(F, cov, system.F_transposed) + system.noise())
        cross = lax.dynamic_update_slice_in_dim(cross @ F.T, H @ cov, row * series, 0)
        return (power, cov, cross), (H @ power, H @ cross.T)

    first = jnp.eye(states, dtype=F.dtype), jnp.zeros_like(F), jnp.zeros((values, states), F.dtype)
    (power, cov, cross), (loadings, lower) = lax.scan(extend, first, jnp.arange(count))
    lower = lax.collapse(lower, 0, 2) + jnp.kron(jnp.eye(count, dtype=F.dtype), system.R)
    among_rows = jnp.tril(lower) + jnp.tril(lower, -1).T
    A = jnp.vstack([lax.collapse(loadings, 0, 2), power])
    return Leap(A, A.T, jnp.block([[among_rows, cross], [cross.T, cov]]))


def advance(
    leap: Leap, system: System, state: Gaussian, y: loops.PerRow, start: Array
) -> tuple[Gaussian, Innovation, Bool[Array, ""]]:
    """The state after the k rows from `start`, their innovations, and whether these are sound."""

    def unaided(mean: Array, inputs: tuple[System, Array], t: Array) -> tuple[Array, Array]:
        now, values = inputs
        mean = forward.moved(now, mean)
        return mean, (values if now.d is None else values - now.d) - now.H @ mean

    mean, errors = loops.scan(unaided, state.mean, (system, y), rows(system), start=start)
    errors, size = errors.ravel(), errors.size
    observed = ~jnp.isnan(lax.dynamic_slice_in_dim(y.rows, start, rows(system))).ravel()

    joint = sandwich(leap.A, state.cov, leap.A_transposed) + leap.noise
    among_rows, cross, prior = joint[:size, :size], joint[:size, size:], joint[size:, size:]
    among_rows = linalg.among(observed, among_rows)
    right = jnp.where(observed[:, None], jnp.column_stack([cross, errors]), 0)
    _, variances, solved = linalg.eliminate(among_rows, right)
    shared, errors, precisions = solved[:, :-1], solved[:, -1], observed / variances
    gains, weighted = shared * precisions[:, None], errors * precisions
    cov = symmetric(prior - gains.T @ shared)

    # The product may cancel too, so the size of its terms counts as well as that of its result.
    before = jnp.maximum(linalg.diagonal(joint), leap.A**2 @ linalg.diagonal(state.cov))
    before = before.at[:size].multiply(observed)
    # A single step rounds at the size of its prediction, which holds the noise.
    after = jnp.concatenate([variances, linalg.diagonal(cov) + linalg.diagonal(system.noise())])
    innovations = Innovation(gains, weighted, precisions, variances, errors * weighted)
    sound = jnp.all((before <= _MOST_CANCELLED * after) & jnp.isfinite(after))
    return Gaussian(mean + errors @ gains, cov), innovations, sound
