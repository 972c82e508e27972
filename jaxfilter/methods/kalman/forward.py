"""The Kalman filter's step, once the start has settled (Durbin and Koopman 2012, §6.4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core.operands import Matrix, Vector, nearly_symmetric, outer, sandwich, symmetric
from jaxfilter.methods.kalman.system import Components, Reading, System, convert, each, stacked


class Gaussian(NamedTuple):
    mean: Vector
    cov: Matrix


class Factor(NamedTuple):
    """The part B δ of the state whose variance is large or infinite. See `opening`."""

    columns: Float[Array, "d c"]
    diffuse: Bool[Array, " c"]
    is_open: Bool[Array, ""]  # once False, B Bᵀ is part of the Gaussian's covariance


class Belief(NamedTuple):
    state: Gaussian
    factor: Factor


class Innovation(NamedTuple):
    """What one reading taught. With error v and variance S, its log density is

    -(log `variance` + `square` + log 2π) / 2. A missing reading has `precision` 0 and adds nothing.
    """

    gain: Vector
    weighted: Float[Array, ""]  # v / S
    precision: Float[Array, ""]  # 1 / S
    variance: Float[Array, ""]
    square: Float[Array, ""]  # v² / S


def moved(system: System, mean: Vector) -> Vector:
    return system.F @ mean if system.c is None else system.F @ mean + system.c


def predict(system: System, state: Gaussian, noise: Matrix) -> Gaussian:
    """m ← F m + c,  P ← F P Fᵀ + G Q Gᵀ."""
    cov = symmetric(sandwich(system.F, state.cov, system.F_transposed) + noise)
    return Gaussian(moved(system, state.mean), cov)


def update(state: Gaussian, reading: Reading) -> tuple[Gaussian, Innovation]:
    """v = y - h·m,  S = h·P h + R,  K = P h / S;    m ← m + K v,  P ← P - K hᵀP."""
    h, y, noise, observed = reading
    shared = h @ state.cov
    variance = jnp.where(observed, h @ shared + noise, 1)
    precision = jnp.where(observed, 1 / variance, 0)
    error = y - h @ state.mean
    gain, weighted = shared * precision, error * precision
    state = Gaussian(state.mean + gain * error, nearly_symmetric(state.cov - outer(gain, shared)))
    return state, Innovation(gain, weighted, precision, variance, error * weighted)


def advance(system: System, belief: Belief, y: Float[Array, " n"]) -> tuple[Belief, Components]:
    predicted = predict(system, belief.state, system.noise())
    state, innovations = each(update, predicted, system.readings(y))
    return belief._replace(state=state), innovations


def standardised(innovations: Components) -> Float[Array, " n"]:
    """v / √S for each reading of a row, with 0 for a missing one."""
    weighted, variance = stacked(convert(lambda new: (new.weighted, new.variance), innovations))
    return weighted * jnp.sqrt(variance)
