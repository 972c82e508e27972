"""Starting values for a VARMA model, from least squares or the adaptive estimator."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend.batching import if_any
from jaxfilter.core import lags, linalg, loops
from jaxfilter.core.pytree import replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data
from jaxfilter.families.constraints import Parameter
from jaxfilter.families.family import Params
from jaxfilter.families.gaps import has_no_gap
from jaxfilter.families.varma.regression import LagRegression
from jaxfilter.recursive import varma as recursion
from jaxfilter.recursive.base import Orders
from jaxfilter.recursive.prediction_error import MA_PRIOR, PredictionError

# A search that starts close to the unit circle has little slope to follow.
_AR_RADIUS, _MA_RADIUS = 0.98, 0.9
# Least squares is close to the maximum already.
_REGRESSED_RADIUS = 0.998


def varma_starts(orders: Orders, parameters: dict[str, Parameter], y: Data) -> list[Params]:
    """The first holds constraints in the data's units.

    With both an AR and an MA part the likelihood has local maxima, so a second start has no MA.
    """
    standard, centre, scale = _standardised(y, orders.intercept)
    is_regression, centred = not orders.q and 0 < orders.p < len(y), orders.intercept
    # Without a lag or an intercept it would have no coefficient at all.
    orders = replace(orders, intercept=not orders.p + orders.q)

    def advance(
        carry: recursion.Adaptation, inputs: Any, t: Array
    ) -> tuple[recursion.Adaptation, None]:
        return recursion.step(inputs[0], carry, inputs[1])[0], None

    def estimate(ma_prior: Array) -> Params:
        estimator = PredictionError(orders, jnp.ones((), y.dtype), ma_prior)
        first = recursion.start(estimator, len(scale), jnp.ones_like(scale))
        carry = loops.scan(advance, first, (estimator, loops.PerStep(standard)), len(y))
        last, ratios = estimator.estimates(carry[0].inner), scale[:, None] / scale
        return {
            "ar": lags.damped(last[0], _AR_RADIUS) * ratios,
            "ma": -lags.damped(-last[1], _MA_RADIUS) * ratios,
            "noise_cov": last[2] * jnp.outer(scale, scale),
            "mean": centre,
        }

    def adaptive() -> Params:
        return lax.map(estimate, jnp.array([MA_PRIOR, 0][: 1 + bool(orders.p * orders.q)], y.dtype))

    def regressed() -> Params:
        ar, cov = LagRegression.of(y, orders.p, centred).least_squares()
        ar = lags.damped(ar * scale / scale[:, None], _REGRESSED_RADIUS) * scale[:, None] / scale
        found = {"ar": ar, "ma": ar[:0], "noise_cov": cov, "mean": centre}
        return {name: value[None] for name, value in found.items()}

    # With few rows, least squares would fit some combination of the series exactly.
    is_short = (~jnp.isnan(y[:, 0])).sum() < 2 * (orders.p + 1) * (y.shape[1] + 1)
    starts = if_any(not is_regression or is_short | ~has_no_gap(y), adaptive, regressed)
    guesses = [{name: starts[name][at] for name in parameters} for at in range(len(starts["ar"]))]
    for name, value in guesses[0].items():
        root = jnp.diag(scale) if name == "mean" else linalg.factor(starts["noise_cov"][0])
        guesses[0][name] = replace(parameters[name], value=value, root=root)
    return guesses


def estimable(orders: Orders, y: Data) -> Int[Array, ""]:
    """OK, or why the likelihood has no maximum."""
    fewest = orders.equation_size(y.shape[1]) + y.shape[1]
    return first_failure(
        (((~jnp.isnan(y)).sum(0) < fewest).any(), Status.TOO_FEW_ROWS),
        ((jnp.nanmax(y, 0) == jnp.nanmin(y, 0)).any(), Status.EXACT_FIT),
        (_collinear(_standardised(y, orders.intercept)[0]), Status.COLLINEAR),
    )


def _standardised(y: Data, centred: bool) -> tuple[Data, Array, Array]:
    centre = jnp.nanmean(y, 0) * centred
    scale = jnp.sqrt(jnp.nanmean((y - centre) ** 2, 0))
    return (y - centre) / scale, centre, scale


def _collinear(standard: Float[Array, "T n"]) -> Bool[Array, ""]:
    """Whether some series is a linear function of the others, where all are observed."""
    whole = ~jnp.isnan(standard).any(1, keepdims=True)
    rows = jnp.where(whole, standard - jnp.mean(standard, 0, where=whole), 0)
    lengths = jnp.abs(linalg.diagonal(jnp.linalg.qr(rows, mode="r")))
    flat = lengths < linalg.epsilon(rows) ** 0.5 * jnp.sqrt(whole.sum())
    return (whole.sum() > standard.shape[1] + 1) & flat.any()
