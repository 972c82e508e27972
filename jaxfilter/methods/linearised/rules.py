"""Two ways to replace a function of a Gaussian by an affine one: by slope, and by regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core import linalg

# x -> (a value, the covariance of any noise added to it)
Noisy = Callable[[Float[Array, " d"]], tuple[Float[Array, " n"], Float[Array, "n n"]]]


class Affine(NamedTuple):
    """value + slope (x - mean) + noise. `noise` is its covariance, with the misfit included."""

    value: Float[Array, " n"]
    slope: Float[Array, "n d"]
    noise: Float[Array, "n n"]


def by_slope(function: Noisy, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> Affine:
    def value_twice(x: Array) -> tuple[Array, Any]:
        value, noise = function(x)
        return value, (value, noise)

    slope, (value, noise) = jax.jacfwd(value_twice, has_aux=True)(mean)
    return Affine(value, slope, noise)


class SigmaPoints(NamedTuple):
    """Regression on the scaled sigma points of Julier and Uhlmann, and Wan and van der Merwe."""

    alpha: float
    beta: float
    kappa: float | None

    def __call__(self, function: Noisy, mean: Float[Array, " d"], cov: Array) -> Affine:
        size = len(mean)
        # 3 - d matches a normal's fourth moment, but a negative weight could spoil definiteness.
        kappa = max(3 - size, 0) if self.kappa is None else self.kappa
        square = self.alpha**2 * (size + kappa)
        weights = np.array([1 - size / square, *[1 / (2 * square)] * (2 * size)], mean.dtype)
        arms = square**0.5 * linalg.factor(cov).T
        offsets = jnp.concatenate([jnp.zeros_like(arms[:1]), arms, -arms])
        values, noises = jax.vmap(function)(mean + offsets)
        value = values[0] + _average(weights, values - values[0])
        cross = _average(weights, offsets[:, :, None] * (values - value)[:, None])
        slope = linalg.solve(cov, cross).T
        misfits = values - value - (slope * offsets[:, None]).sum(-1)
        squares = misfits[:, :, None] * misfits[:, None]
        extra = (1 - self.alpha**2 + self.beta) * squares[0]
        return Affine(value, slope, _average(weights, noises + squares) + extra)


def _average(weights: np.ndarray, values: Array) -> Array:
    return (weights.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(0)
