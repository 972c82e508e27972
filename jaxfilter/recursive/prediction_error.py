"""The recursive prediction error estimator, which stays consistent when values are missing.

A Kalman filter on the lags gives the best prediction of each row under the current coefficients.
At the true ones, its error is uncorrelated with the past whatever is missing, so a Gauss-Newton
step on that error has the truth as its fixed point. docs/varma.md has the equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg
from jaxfilter.core.linalg import symmetric
from jaxfilter.gaussian.conditioning import condition, whitening
from jaxfilter.recursive.base import OnlineEstimator, Reduced, Standardised, ridge, split
from jaxfilter.recursive.coefficients import Coefficients, design_of

# The first rows are weighted by a Σ, and filled by a B, that are still far off. Row t is therefore
# given a weight in proportion to t / (t + _SETTLING).
_SETTLING = 30
MA_PRIOR = 0.1


class _Lags(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    slopes: Float[Array, "d k"]  # of the mean in the coefficients, with the gains held


class _Predictor(NamedTuple):
    coefficients: Coefficients
    noise_cov: Float[Array, "n n"]
    weights: Float[Array, " n"]  # the rows' worth of evidence on each direction of Σ
    lags: _Lags
    rows: Float[Array, ""]


class PredictionError(OnlineEstimator):
    ma_prior: Float[Array, ""]  # the first variance of an MA coefficient; 0 holds them at 0

    def start(self, series: int) -> _Predictor:
        dtype, size, prior = self.forgetting.dtype, self._lag_count(series), self._prior(series)
        lags = _Lags(
            jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype), jnp.zeros((size, len(prior)), dtype)
        )
        coefficients = Coefficients(jnp.zeros_like(prior), jnp.diag(jnp.sqrt(prior)))
        ones = jnp.ones(series, dtype)
        return _Predictor(coefficients, jnp.diag(ones), 2 * ones, lags, ones[0])

    def step(self, carry: _Predictor, row: Standardised) -> tuple[_Predictor, Reduced]:
        series, lags, used = len(row.values), carry.lags, row.observed & row.learn
        t = carry.rows
        settling = t * (t + 1 + _SETTLING) / ((t + 1) * (t + _SETTLING))
        forgetting = jnp.where(used.any(), self.forgetting * settling, 1)
        before = carry.coefficients.forgotten(forgetting, self._prior(series))

        B, x = before.mean.reshape(series, -1), self._regressors(lags.mean)
        A = B[:, : len(lags.mean)]
        predicted, slopes = B @ x, design_of(x, series) + A @ lags.slopes
        errors, shared = row.values - predicted, A @ lags.cov
        from_lags, unsure = shared @ A.T, slopes @ before.root
        noise, weights = _noise_step(
            carry.noise_cov, forgetting * carry.weights, errors, from_lags + unsure @ unsure.T, used
        )

        shocks = noise + ridge(noise)
        W = whitening(from_lags + shocks, row.observed)
        after = before.updated(row.learn * W @ slopes, W @ errors)
        B = self._tamed(after.mean.reshape(series, -1), row)

        # Condition (y[t], ε[t], the old lags) on the row, and keep those that are lags of the next.
        change, kept = B.ravel() - before.mean, self._shift(series)
        all_slopes = jnp.vstack([slopes, jnp.zeros_like(slopes), lags.slopes])[kept]
        mean = jnp.concatenate([predicted, jnp.zeros_like(predicted), lags.mean])[kept]
        zeros = jnp.zeros_like(shared)
        cov = jnp.block(
            [
                [from_lags + shocks, shocks, shared],
                [shocks, shocks, zeros],
                [shared.T, zeros.T, lags.cov],
            ]
        )[kept]
        gain, cov = condition(cov[:, kept], cov[:, :series], W)
        all_slopes -= gain @ slopes
        lags = _Lags(mean + gain @ errors + all_slopes @ change, cov, all_slopes)
        carry = _Predictor(after._replace(mean=B.ravel()), noise, weights, lags, t + used.any())
        return carry, Reduced(B, after.root.reshape(*B.shape, -1), noise)

    def estimates(self, carry: _Predictor) -> tuple[Array, Array, Array]:
        """Φ, Θ and Σ, for the standardised data."""
        B = carry.coefficients.mean.reshape(len(carry.noise_cov), -1)
        return *split(self.orders, B)[:2], carry.noise_cov

    def _prior(self, series: int) -> Float[Array, " k"]:
        p, q = self.orders.p * series, self.orders.q * series
        equation = jnp.ones(self.orders.equation_size(series), self.forgetting.dtype)
        return jnp.tile(equation.at[p : p + q].set(self.ma_prior), series)


def _noise_step(
    noise: Float[Array, "n n"],
    weights: Float[Array, " n"],
    errors: Float[Array, " n"],
    others: Float[Array, "n n"],
    used: Bool[Array, " n"],
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Move Σ toward E[εεᵀ | row], where the errors have covariance Σ + `others`.

    The step in each direction is one over the information gathered on it. A plain running mean
    would converge far more slowly with missing values. Weights above 1 keep Σ positive definite.
    """
    noise += ridge(noise) / weights.max()
    root = linalg.factor(noise)
    seen = whitening(noise + others, used) @ jnp.hstack([root, errors[:, None]])
    explained, shock = seen[:, :-1].T @ seen[:, :-1], seen[:, :-1].T @ seen[:, -1]
    information = linalg.diagonal(explained)
    weights = jnp.maximum(weights + information * information.mean(), 2)
    scaled = root * lax.rsqrt(weights)
    return symmetric(noise + scaled @ (jnp.outer(shock, shock) - explained) @ scaled.T), weights
