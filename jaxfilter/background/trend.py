"""A trend alone, with its one variance ratio chosen on ever finer grids."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.background import model
from jaxfilter.background.model import Series
from jaxfilter.gaussian.system import System

# Log ratios from -27 to 15, then finer by 4 each time.
_POINTS, _ROUNDS, _CENTRE, _SPACING = 7, 4, -6.0, 7.0


class TrendFit(NamedTuple):
    ratio: Float[Array, ""]
    abic: Float[Array, ""]
    noise_var: Float[Array, ""]


def trend_model(order: int, ratio: Array) -> System:
    return model.walks((order,), [1.0], [ratio], jnp.zeros(1, ratio.dtype))


def fit_trend(y: Series, order: int, burn_in: int) -> TrendFit:
    """`y` must be centred."""

    def rate(log_ratio: Array) -> TrendFit:
        ratio = jnp.exp(log_ratio)
        return TrendFit(ratio, *model.rated(trend_model(order, ratio), y, burn_in))

    def refine(centre: Array, spacing: Array) -> tuple[Array, Any]:
        grid = centre + spacing * (jnp.arange(_POINTS, dtype=y.dtype) - _POINTS // 2)
        fits = jax.vmap(rate)(grid)
        best = jnp.argmin(jnp.where(jnp.isnan(fits.abic), jnp.inf, fits.abic))
        return grid[best], jax.tree.map(lambda x: x[best], fits)

    spacings = _SPACING / 4 ** jnp.arange(_ROUNDS, dtype=y.dtype)
    return jax.tree.map(lambda x: x[-1], lax.scan(refine, jnp.array(_CENTRE, y.dtype), spacings)[1])
