"""A VAR with no gaps is a regression on its lags, so one QR of the data serves every likelihood."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfilter.core import lags, linalg
from jaxfilter.core.types import Data
from jaxfilter.families.family import Params
from jaxfilter.families.gaps import from_first_value


class LagRegression(NamedTuple):
    R: Float[Array, "m m"]  # of the columns 1, y[t-1], …, y[t-p], y[t]
    first: Float[Array, "p n"]  # the rows that lack a lag, newest first
    centre: Float[Array, " n"]  # which is taken out of both
    rows: Float[Array, ""]  # how many others there are

    @classmethod
    def of(cls, y: Data, p: int, centred: bool) -> "LagRegression":
        centre = jnp.nanmean(y, 0) * centred
        active, (y,) = from_first_value(y - centre)
        y, active = jnp.nan_to_num(y), active[p:]
        columns = [y[p - lag : len(y) - lag] for lag in (*range(1, p + 1), 0)]
        rows = jnp.hstack([jnp.ones_like(y[p:, :1]), *columns]) * active[:, None]
        R = jnp.linalg.qr(jnp.pad(rows, ((0, rows.shape[1]), (0, 0))), mode="r")
        return cls(R, y[:p][::-1], centre, active.sum().astype(y.dtype))

    def least_squares(self) -> tuple[Float[Array, "p n n"], Float[Array, "n n"]]:
        """Φ and Σ, given the centre."""
        n = len(self.centre)
        R = jnp.linalg.qr(self.R[:, 1:], mode="r")
        B = solve_triangular(R[:-n, :-n], R[:-n, -n:])
        return lags.by_lag(B.T), R[-n:, -n:].T @ R[-n:, -n:] / self.rows

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """That of the first p rows from a stationary start, and of the rest given them."""
        ar, cov, n = params["ar"], params["noise_cov"], len(self.centre)
        mean, identity = params.get("mean", 0) - self.centre, jnp.eye(n, dtype=cov.dtype)
        weights = jnp.hstack(
            [(ar.sum(0) - identity) @ mean[:, None], -lags.side_by_side(ar), identity]
        )
        first = (self.first - mean).reshape(-1, 1)
        noise = jnp.pad(cov, (0, len(first) - n))
        spread = linalg.stationary_moments(lags.companion(ar), 0 * first[:, 0], noise)[1]
        return _log_density(cov, weights @ self.R.T, self.rows) + _log_density(spread, first, 1)

    def standard_errors(self, params: Params) -> Params:
        """Those of large samples (Lütkepohl 2005, §3.4)."""
        cov, n = params["noise_cov"], len(self.centre)
        variances = linalg.diagonal(cov)
        # The lags are taken about their means only if the model has a mean.
        R = self.R[1:-n, 1:-n] if "mean" in params else jnp.linalg.qr(self.R[:, 1:-n], mode="r")
        inverse = solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))
        long_run = jnp.linalg.inv(jnp.eye(n, dtype=R.dtype) - params["ar"].sum(0))
        squares = {
            "ar": lags.by_lag(jnp.outer(variances, (inverse**2).sum(1))),
            "noise_cov": (cov**2 + jnp.outer(variances, variances)) / self.rows,
            "mean": (long_run @ cov * long_run).sum(1) / self.rows,
        }
        return {name: jnp.sqrt(squares[name]) for name in params}


def _log_density(cov: Array, errors: Float[Array, "n c"], count: Array | int) -> Float[Array, ""]:
    """Of `count` draws from N(0, `cov`), whose products sum to those of the columns of `errors`."""
    _, pivots, white = linalg.eliminate(cov, errors)
    return -(count * jnp.log(2 * math.pi * pivots) + (white**2).sum(1) / pivots).sum() / 2
