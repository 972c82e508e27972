"""Constraints on the matrices of VARMA and ARIMA models. Their free numbers have no units."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import lags as polynomials
from jaxfilter.core.linalg import stationary_moments
from jaxfilter.core.matrices import covariance
from jaxfilter.core.pytree import static
from jaxfilter.families.constraints import Parameter

Square = Float[Array, "n n"]
# The weights on y[t], …, y[t-p] of the forward and backward prediction errors, each made white.
Lattice = tuple[Float[Array, "n width"], Float[Array, "n width"]]


class Measured(Parameter):
    """A parameter in the units of `root`, a lower triangular factor of a typical covariance."""

    root: Square

    def scaled_to(self, starts: Array) -> Self:
        return self


class Scaled(Measured):
    """Any real numbers. Here `root` has the unit of each entry, and broadcasts."""

    def constrain(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.value + self.root * free

    def unconstrain(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return (value - self.value) / self.root


class Level(Scaled):
    """Intercepts, searched at the regressors' `centres`, where the slopes hardly matter to them."""

    centres: Float[Array, " k"]
    slopes: Float[Array, "*n k"]  # at the start
    slopes_name: str = static()

    def offset(self, others: dict[str, Any]) -> Array | None:
        if not self.centres.size:
            return None
        change = ((self.slopes - others[self.slopes_name]) * self.centres).sum(-1)
        return change if self.value.ndim else change.mean()


class Location(Measured):
    def constrain(self, free: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.value + (self.root @ free.ravel()).reshape(free.shape)

    def unconstrain(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        return _under(self.root, (value - self.value).ravel()).reshape(value.shape)


class Intercept(Location):
    """It is searched at the regressors' `means`, where it is nearly independent of their slopes."""

    means: Float[Array, " k"]
    slopes: Float[Array, " k"]  # at the start

    def offset(self, others: dict[str, Any]) -> Array | None:
        return self.means @ (self.slopes - others["coefficients"]) if self.means.size else None


class CovarianceMatrix(Measured):
    """(root L)(root L)ᵀ, where L is lower triangular with a positive diagonal."""

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (len(self.value) * (len(self.value) + 1) // 2,)

    def constrain(self, free: Float[Array, " k"]) -> Square:
        lower = jnp.zeros_like(self.root).at[np.tril_indices(len(self.root))].set(free)
        factor = self.root @ (jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diag(lower))))
        return factor @ factor.T

    def unconstrain(self, value: Square) -> Float[Array, " k"]:
        lower = _under(self.root, jnp.linalg.cholesky(value))
        free = jnp.tril(lower, -1) + jnp.diag(jnp.log(jnp.diag(lower)))
        return free[np.tril_indices(len(value))]

    def check(self, name: str) -> None:
        covariance(name, self.value, len(self.value), "one row for each series", varying=False)


class StableLags(Measured):
    """Lag matrices with all roots outside the unit circle, by way of partial autocorrelations.

    The map is Ansley and Kohn's (1986), written as a lattice. It is one to one for any `root`.
    """

    sign: int = static()  # 1 for I - ΣΦB, and -1 for I + ΣΘB

    def constrain(self, free: Float[Array, "p n n"]) -> Float[Array, "p n n"]:
        def stage(lattice: Lattice, free: Square) -> tuple[Lattice, None]:
            return _next_order(lattice, jnp.sinh(free)), None

        count, size, _ = free.shape
        first = jnp.eye(size, (count + 1) * size, dtype=free.dtype)
        weights = polynomials.by_lag(self.root @ lax.scan(stage, (first, first), free)[0][0])
        return -self.sign * weights[1:] @ _under(weights[0], first[:, :size])

    def unconstrain(self, value: Float[Array, "p n n"]) -> Float[Array, "p n n"]:
        count, size, _ = value.shape
        first = jnp.eye(size, (count + 1) * size, dtype=value.dtype)
        white = self.sign * _under(self.root, first[:, :size]) @ value @ self.root
        transition = polynomials.companion(jnp.pad(white, ((0, 1), (0, 0), (0, 0))))
        cov = stationary_moments(transition, 0 * first[0], first.T @ first)[1]

        def stage(lattice: Lattice, _: None) -> tuple[Lattice, Square]:
            partial = lattice[0] @ cov @ jnp.roll(lattice[1], size, 1).T
            unbounded = _under(jnp.linalg.cholesky(first[:, :size] - partial @ partial.T), partial)
            return _next_order(lattice, unbounded), jnp.arcsinh(unbounded)

        start = _under(jnp.linalg.cholesky(cov[:size, :size]), first)
        return lax.scan(stage, (start, start), length=count)[1]

    def at_bound(self, free: Float[Array, "p n n"], curvature: Array) -> Bool[Array, "p n n"]:
        return jnp.abs(free) > 5  # a root is then within about 10⁻⁴ of the circle

    def check(self, name: str) -> None:
        refuse_unstable(name, self.value, self.sign)


def refuse_unstable(name: str, lags: Float[Any, "p *n_n"], sign: int = 1) -> None:
    """It passes what is traced, and the NaN of a fit that failed."""
    if is_traced(lags) or not np.isfinite(lags).all():
        return
    top = np.hstack([np.atleast_2d(lag) for lag in sign * np.asarray(lags)])
    matrix = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    if (radius := np.abs(np.linalg.eigvals(matrix)).max()) >= 1 - 1e-12:
        raise ValueError(
            f"{name} must be {'stationary' if sign > 0 else 'invertible'}: its companion matrix "
            f"has an eigenvalue of modulus {radius:g}, and each must be below 1"
        )


def _next_order(lattice: Lattice, unbounded: Square) -> Lattice:
    """With A = `unbounded` and B Bᵀ = I + A Aᵀ, the partial autocorrelation is B⁻¹A."""
    identity = jnp.eye(len(unbounded), dtype=unbounded.dtype)
    forward, backward = lattice[0], jnp.roll(lattice[1], len(unbounded), 1)
    left = jnp.linalg.cholesky(identity + unbounded @ unbounded.T)
    right = jnp.linalg.cholesky(identity + unbounded.T @ unbounded)
    partial = _under(left, unbounded)
    return left @ forward - unbounded @ backward, right.T @ (backward - partial.T @ forward)


def _under(lower: Square, right: Array) -> Array:
    return solve_triangular(lower, right, lower=True)
