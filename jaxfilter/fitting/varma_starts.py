"""Starting values for a VARMA model, from the adaptive estimator."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import lags, linalg, loops
from jaxfilter.core.method import Rows
from jaxfilter.core.pytree import replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.methods.recursive import varma as recursion
from jaxfilter.methods.recursive.prediction_error import MA_PRIOR, PredictionError
from jaxfilter.models.constraints import Parameter
from jaxfilter.models.family import Params
from jaxfilter.models.matrix_constraints import Location, Measured
from jaxfilter.models.varma import VARMA

# A search that starts close to the unit circle has little slope to follow.
_AR_RADIUS, _MA_RADIUS = 0.98, 0.9


def varma_starts(
    family: VARMA, parameters: dict[str, Parameter], y: Rows
) -> tuple[dict[str, Parameter], Params, Int[Array, ""]]:
    """The parameters in the data's units, starts along a first axis, and if a fit can exist.

    With both an AR and an MA part the likelihood has local maxima, so a second start has no MA.
    """
    series = y.shape[1]
    centre = jnp.nanmean(y, 0) * family.intercept
    scale = jnp.sqrt(jnp.nanmean((y - centre) ** 2, 0))
    standard = (y - centre) / scale

    def advance(carry: recursion.Carry, inputs: Any, t: Array) -> tuple[recursion.Carry, None]:
        return recursion.step(inputs[0], carry, inputs[1])[0], None

    def estimate(ma_prior: Array) -> Params:
        # Without a lag or an intercept it would have no coefficient at all.
        orders = replace(family, intercept=not family.p + family.q)
        estimator = PredictionError(orders, jnp.ones((), y.dtype), ma_prior)
        first = recursion.start(estimator, series, jnp.ones_like(scale))
        carry = loops.scan(advance, first, (estimator, loops.PerRow(standard)), len(y))
        last, ratios = estimator.estimates(carry[0].inner), scale[:, None] / scale
        return {
            "ar": lags.damped(last[0], _AR_RADIUS) * ratios,
            "ma": -lags.damped(-last[1], _MA_RADIUS) * ratios,
            "noise_cov": last[2] * jnp.outer(scale, scale),
            "mean": centre,
        }

    starts = lax.map(estimate, jnp.array([MA_PRIOR, 0][: 1 + bool(family.p * family.q)], y.dtype))
    root = linalg.factor(starts["noise_cov"][0])

    def measured(parameter: Parameter) -> Parameter:
        if isinstance(parameter, Location):
            return replace(parameter, value=centre, root=jnp.diag(scale))
        return replace(parameter, root=root) if isinstance(parameter, Measured) else parameter

    status = first_failure(
        (((~jnp.isnan(y)).sum(0) < family._regressors(series) + series).any(), Status.TOO_FEW_ROWS),
        ((jnp.nanmax(y, 0) == jnp.nanmin(y, 0)).any(), Status.EXACT_FIT),
        (_collinear(standard), Status.COLLINEAR),
    )
    parameters = {name: measured(parameter) for name, parameter in parameters.items()}
    return parameters, {name: starts[name] for name in parameters}, status


def _collinear(standard: Float[Array, "T n"]) -> Bool[Array, ""]:
    """Whether some series is a linear function of the others, in the rows that have them all."""
    whole = ~jnp.isnan(standard).any(1, keepdims=True)
    rows = jnp.where(whole, standard - jnp.mean(standard, 0, where=whole), 0)
    lengths = jnp.abs(linalg.diagonal(jnp.linalg.qr(rows, mode="r")))
    flat = lengths < linalg.epsilon(rows) ** 0.5 * jnp.sqrt(whole.sum())
    return (whole.sum() > standard.shape[1] + 1) & flat.any()
