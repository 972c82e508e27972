"""Looking ahead to y, by making the observation linear in the transition's normal noise.

Where it is linear, and y is normal, that gives the locally optimal proposal and the exact
predictive density. Elsewhere the weights correct for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import circle, linalg
from jaxfilter.core.types import Observation, State, Time
from jaxfilter.gaussian.conditioning import whitening
from jaxfilter.models.state_space import StateSpace


class Guide(NamedTuple):
    """The standard normals behind a move, given y: N(centre, root rootᵀ)."""

    centre: Float[Array, " k"]
    root: Float[Array, "k k"]  # triangular
    log_predictive: Float[Array, ""]


def moved(model: StateSpace, x: State, z: Float[Array, " k"], t: Time) -> State:
    return model.move(x, jnp.ravel(model.transition_noise.from_normals(z)), t)


def guide(model: StateSpace, x: State, y: Observation, t: Time) -> Guide:
    def expected(z: Array) -> tuple[Array, tuple[Array, ...]]:
        law = model.observe(moved(model, x, z, t), t)
        mean = jnp.ravel(law.mean)
        return mean, (
            circle.nearest(jnp.where(seen, y, 0) - mean, 0, law.periods),
            law.covariance(),
        )

    seen, identity = ~jnp.isnan(y), jnp.eye(model.transition_noise.normals, dtype=x.dtype)
    slope, (error, R) = jax.jacfwd(expected, has_aux=True)(jnp.zeros_like(identity[0]))
    W = whitening(R.astype(x.dtype), seen)
    slope, error = W @ slope, W @ jnp.where(seen, error, 0)
    _, pivots, inverse = linalg.eliminate(identity + slope.T @ slope, identity)
    root = inverse.T * jax.lax.rsqrt(pivots)
    centre = root @ (root.T @ (slope.T @ error))
    scales = linalg.diagonal(W)
    spreads = jnp.log(pivots).sum() - 2 * jnp.log(jnp.where(scales > 0, scales, 1)).sum()
    squares = ((error - slope @ centre) ** 2).sum() + centre @ centre
    return Guide(centre, root, -(squares + spreads + seen.sum() * math.log(2 * math.pi)) / 2)


def optimal_move(
    model: StateSpace, x: State, draw: Float[Array, " k"], y: Observation, t: Time
) -> tuple[State, Float[Array, ""]]:
    """The new state, and the log of its transition density over its proposal's."""
    centre, root, _ = guide(model, x, y, t)
    z = centre + root @ draw
    return moved(model, x, z, t), (draw @ draw - z @ z) / 2 + jnp.log(linalg.diagonal(root)).sum()
