"""Constant coefficients as the state of a Kalman filter, with a square root of its covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.gaussian.square_root import potter_update


class Coefficients(NamedTuple):
    mean: Float[Array, " k"]
    root: Float[Array, "k k"]  # P = root rootᵀ, which rounding cannot make indefinite

    def forgotten(self, forgetting: Float[Array, ""], prior: Float[Array, " k"]) -> "Coefficients":
        """P ← P / λ. A variance that the data never touch stops growing at its `prior`."""
        growth = jnp.where((self.root**2).sum(1) < prior, lax.rsqrt(forgetting), 1)
        return self._replace(root=self.root * growth[:, None])

    def updated(self, design: Float[Array, "n k"], errors: Float[Array, " n"]) -> "Coefficients":
        """Take in y - X b = `errors`, whose noises are independent with unit variance (Potter)."""

        def one(now: Coefficients, row: tuple[Array, Array]) -> tuple[Coefficients, None]:
            x, error = row
            seen = x @ now.root
            root, gain, _ = potter_update(now.root, seen, 1, 1 / (1 + seen @ seen))
            mean = now.mean + gain * (error - x @ (now.mean - self.mean))
            return Coefficients(mean, root), None

        return lax.scan(one, self, (design, errors))[0]


def design_of(regressors: Float[Array, " m"], series: int) -> Float[Array, "n nm"]:
    """X in y = X b, where b holds one equation's coefficients after another's."""
    return jnp.kron(jnp.eye(series, dtype=regressors.dtype), regressors[None])
