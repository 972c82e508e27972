"""Starting values for a sum of components, scaled to the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfilter.backend.batching import vectorised
from jaxfilter.core import linalg
from jaxfilter.core.loops import window
from jaxfilter.core.types import Data
from jaxfilter.families.family import Params
from jaxfilter.gaussian import likelihood
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import System
from jaxfilter.models.linear import as_system


def screen(family: Any, grids: list[Params], y: Data, fixed: Params, ranked: bool) -> list[Params]:
    """The best candidate of each group, at its best scale. With `ranked`, the best comes first.

    If the fit is exact that scale is 0, unless a `fixed` variance bounds the likelihood.
    """

    def rate(y: Data, system: System) -> tuple[Array, Array]:
        sums = likelihood.plain_sums(system, y, options=Options())
        return sums.log_likelihood(concentrate=True), sums.scale()

    def rate_candidate(params: Params) -> tuple[Array, Array]:
        return vectorised(rate, y, window(as_system(family.build(params), y.dtype), 0, len(y)))

    flat, groups = _product([*filter(None, grids), {"noise_var": np.ones((1, 1))}], y.dtype)
    scores, scales = lax.map(rate_candidate, flat)
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores).reshape(groups, -1)
    chosen = scores.argmax(1) + scores.shape[1] * jnp.arange(groups)
    chosen = chosen[jnp.argsort(-scores.max(1))] if ranked else chosen
    exact = jnp.sqrt(scales.max()) <= 4 * linalg.epsilon(y) * jnp.nanmax(jnp.abs(y))
    floor = sum(value.max() for name, value in fixed.items() if name.endswith("_var"))
    scale = jnp.where(exact, floor, scales[chosen])
    starts = {name: array[chosen] for name, array in flat.items()}
    starts |= {n: jax.vmap(jnp.multiply)(x, scale) for n, x in starts.items() if n.endswith("_var")}
    return [{name: x[at] for name, x in starts.items()} for at in range(groups)]


def _product(grids: list[Params], dtype: Any) -> tuple[Params, int]:
    """Every combination along one axis, group by group, and the number of groups."""
    shapes = np.array([np.max([x.shape[:2] for x in grid.values()], 0) for grid in grids])
    groups, members = (np.indices(sizes).reshape(len(grids), -1) for sizes in shapes.T)
    flat = {}
    for grid, group, member in zip(grids, groups, members, strict=True):
        for name, x in grid.items():
            picked = x[group[:, None] % x.shape[0], member % x.shape[1]]
            flat[name] = jnp.asarray(picked.reshape(-1, *x.shape[2:]), dtype)
    return flat, groups.shape[1]
