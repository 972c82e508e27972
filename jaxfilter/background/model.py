"""The state-space form (3.8)–(3.12), with every variance in units of the noise's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.batching import vectorised
from jaxfilter.core import linalg
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import cast
from jaxfilter.core.results import Save
from jaxfilter.families.components.trend import trend_transition
from jaxfilter.families.joining import block_diagonal
from jaxfilter.gaussian import filtering, initial, likelihood, smoothing
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import Steps, System, observe

Series = Float[Array, " T"]


def walks(
    orders: tuple[int, ...],
    weights: list[Any],
    ratios: list[Any],
    levels: Array | None,
    noise: Series | None = None,
) -> System:
    """y = Σ weight·walk + e. Weights and variance ratios are scalars, or have a value for each row.

    The walks start near `levels`, with the wide prior of (3.15), or else are diffuse.
    `noise` is the variance of e in each row, if it is not 1.
    """
    dtype = jnp.result_type(*ratios)
    F = block_diagonal([trend_transition(order) for order in orders]).astype(dtype)
    ends = np.cumsum(orders)
    G, seen = np.eye(len(F), dtype=dtype)[:, ends - 1], np.eye(len(F), dtype=dtype)[ends - orders]
    # As wide as the plain recursion can bear.
    width = 0 if levels is None else linalg.epsilon(F) ** -0.4

    def stacked(values: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in values)), -1)

    Q = Diagonal(stacked(ratios))
    H = stacked(weights[row.argmax()] * row.max() for row in seen.T)[..., None, :]
    return System(
        Q=PerStep(Q) if Q.ndim == 3 else Q,
        H=PerStep(H) if H.ndim == 3 else H,
        R=cast(Diagonal(np.ones(1)), dtype) if noise is None else PerStep(Diagonal(noise[:, None])),
        **cast({"F": F, "G": G}, dtype),
        initial_mean=jnp.zeros(len(F), dtype) if levels is None else levels @ seen,
        initial_cov=width * jnp.eye(len(F), dtype=dtype),
        nonzero=Pattern.of(F, F.shape),
        diffuse=(levels is None,) * len(F),
        may_be_wide=False,
    )


def rated(model: System, y: Series, burn_in: int) -> tuple[Array, Array]:
    """ABIC and σ², by (3.20)–(3.22)."""

    def rate(model: System, y: Series) -> tuple[Array, Array]:
        sums = _filter(model, y, burn_in)[1]
        return -2 * sums.log_likelihood(concentrate=True), sums.scale()

    return vectorised(rate, model, y)


def abic(model: System, y: Series, burn_in: int) -> Array:
    """That of `rated`, with a gradient from the smoother."""

    def rate(model: System, rows: Array) -> Array:
        return -2 * likelihood.log_likelihood(model, rows, ~jnp.isnan(rows), Options(burn_in, True))

    return vectorised(rate, model, y[:, None])


def residuals(model: System, y: Series) -> Series:
    """The standardised one-step errors, with 0 for a missing value."""
    return vectorised(lambda *pair: jnp.nan_to_num(_filter(*pair)[2].residuals()[:, 0]), model, y)


def smoothed(model: System, y: Series, moments: str = "mean") -> dict[str, Any]:
    def smooth(model: System, y: Series) -> dict[str, Any]:
        return smoothing.smooth(model, _steps(model, y), Options(), Save(moments)).fields

    return vectorised(smooth, model, y)


def _steps(model: System, y: Series) -> Steps:
    return observe(model, y[:, None], ~jnp.isnan(y[:, None]))


def _filter(model: System, y: Series, burn_in: int = 0) -> tuple[Any, ...]:
    belief = filtering.begin(initial.split(model), initial.diffuse_columns(model), Options())
    return filtering.run(_steps(model, y), belief, Options(burn_in))
