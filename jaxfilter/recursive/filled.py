"""Cipra and Motyková's estimators, which fill a gap with its fitted value and take it as exact."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfilter.core.pytree import static
from jaxfilter.gaussian.conditioning import whitening
from jaxfilter.recursive.base import OnlineEstimator, Reduced, Standardised, ridge
from jaxfilter.recursive.coefficients import Coefficients, design_of


class _Filled(NamedTuple):
    coefficients: Coefficients
    noise_cov: Float[Array, "..."]  # only its diagonal, in the triangular form
    weight: Float[Array, "..."]  # the paper's t - k
    lagged: Float[Array, " d"]


class Simultaneous(OnlineEstimator):
    """(2.15)–(2.17), (2.28)–(2.31) and (2.34)–(2.38). A second pass is Remark 1."""

    passes: int = static(default=1)

    def start(self, series: int) -> _Filled:
        dtype, size = self.forgetting.dtype, series * self.orders.equation_size(series)
        coefficients = Coefficients(jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype))
        lagged = jnp.zeros(self._lag_count(series), dtype)
        return _Filled(coefficients, jnp.eye(series, dtype=dtype), jnp.ones((), dtype), lagged)

    def step(self, carry: _Filled, row: Standardised) -> tuple[_Filled, Reduced]:
        series, x, used = len(row.values), self._regressors(carry.lagged), row.observed & row.learn
        before = carry.coefficients.forgotten(self.forgetting, jnp.ones(()))
        errors = row.values - before.mean.reshape(series, -1) @ x
        weight = jnp.where(row.learn, self.forgetting * carry.weight + 1, carry.weight)
        noise = carry.noise_cov
        for _ in range(self.passes):
            W = whitening(noise + ridge(noise), used)
            after = before.updated(W @ design_of(x, series), W @ errors)
            B = self._tamed(after.mean.reshape(series, -1), row)
            residuals = jnp.where(row.observed, row.values - B @ x, 0)
            noise = (
                carry.noise_cov
                + row.learn * (jnp.outer(residuals, residuals) - carry.noise_cov) / weight
            )
        lagged = jnp.concatenate([B @ x + residuals, residuals, carry.lagged])[self._shift(series)]
        reduced = Reduced(B, after.root.reshape(*B.shape, -1), noise)
        return _Filled(after._replace(mean=B.ravel()), noise, weight, lagged), reduced


class Triangular(OnlineEstimator):
    """(2.18)–(2.24): Φ₀ y[t] = B̃ x + e with independent e, one regression for each series.

    Equation i has the coefficients (row i of Φ₀, row i of B̃), on the regressors (-y[t], x).
    """

    def start(self, series: int) -> _Filled:
        dtype, free = self.forgetting.dtype, self._free(series)
        roots = jnp.asarray(free[:, None] * np.eye(free.shape[1]), dtype)
        ones, lagged = jnp.ones(series, dtype), jnp.zeros(self._lag_count(series), dtype)
        return _Filled(Coefficients(jnp.zeros(free.shape, dtype), roots), ones, ones, lagged)

    def step(self, carry: _Filled, row: Standardised) -> tuple[_Filled, Reduced]:
        series, x, used = len(row.values), self._regressors(carry.lagged), row.observed & row.learn
        b = carry.coefficients.mean

        def fill(i: Array, y: Array) -> Array:
            return y.at[i].set(jnp.where(row.observed[i], y[i], b[i] @ jnp.append(-y, x)))

        y = lax.fori_loop(0, series, fill, row.values)
        regressors = jnp.append(-y, x)
        errors = y - b @ regressors

        def update(before: Coefficients, error: Array, precision: Array) -> Coefficients:
            before = before.forgotten(self.forgetting, jnp.ones(()))
            return before.updated(precision * regressors[None], precision * error[None])

        variances = carry.noise_cov + jnp.diag(ridge(jnp.diag(carry.noise_cov)))
        after = jax.vmap(update)(carry.coefficients, errors, used * lax.rsqrt(variances))
        weight = jnp.where(used, self.forgetting * carry.weight + 1, carry.weight)
        noise = carry.noise_cov + used * (errors**2 - carry.noise_cov) / weight

        identity = jnp.eye(series, dtype=y.dtype)
        first = identity + after.mean[:, :series]
        inverse = solve_triangular(first, identity, lower=True, unit_diagonal=True)
        B = self._tamed(inverse @ after.mean[:, series:], row)
        # dB = Φ₀⁻¹ (dB̃ - dΦ₀ B), and the equations' errors are independent.
        own = after.root[:, series:] - B.T @ after.root[:, :series]
        roots = jnp.einsum("ij,jmr->imjr", inverse, own).reshape(*B.shape, -1)
        after = after._replace(mean=after.mean.at[:, series:].set(first @ B))
        lagged = jnp.concatenate([y, y - B @ x, carry.lagged])[self._shift(series)]
        reduced = Reduced(B, roots, (inverse * noise) @ inverse.T, first)
        return _Filled(after, noise, weight, lagged), reduced

    def begun_at(self, carry: Any, coefficients: Coefficients, noise_cov: Array) -> Any:
        raise ValueError("estimator='triangular' has other coefficients, and takes no start")

    def _free(self, series: int) -> np.ndarray:
        lagged = np.ones((series, self.orders.equation_size(series)))
        return np.hstack([np.tri(series, k=-1), lagged])
