"""Starting values for a family, scaled to the data."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.core.batching import vectorised
from jaxfilter.core.linalg import epsilon
from jaxfilter.core.method import Rows
from jaxfilter.gaussian import likelihood
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import System
from jaxfilter.models.family import Family, Params
from jaxfilter.models.linear import LinearGaussian


def screen(family: Family, y: Rows, held: Params) -> tuple[Params, Bool[Array, ""]]:
    """The best candidate of each group, at its best scale, and whether the fit is exact.

    `held` are the fixed parameters. One that is a positive variance bounds the likelihood.
    """
    gaussian = family._gaussian()
    grid, scaled = family._candidates(y)
    groups, members = next(iter(grid.values())).shape[:2]

    def rate(y: Rows, system: System) -> tuple[Array, Array]:
        sums = likelihood.plain_sums(system, y, Options())
        return sums.log_likelihood(concentrate=True), sums.scale()

    def rate_candidate(params: Params) -> tuple[Array, Array]:
        model = gaussian.build(params)
        assert isinstance(model, LinearGaussian)
        return vectorised(rate, y, model._system(y.dtype, len(y)))

    flat = jax.tree.map(lambda array: lax.collapse(jnp.asarray(array), 0, 2), grid)
    scores, scales = lax.map(rate_candidate, flat)
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores).reshape(groups, members)
    chosen = scores.argmax(1) + members * jnp.arange(groups)
    if gaussian is not family:  # a method that draws searches from the first start alone
        chosen = chosen[jnp.argsort(-scores.max(1))]
    exact = jnp.sqrt(scales.max()) <= 4 * epsilon(y) * jnp.nanmax(jnp.abs(y))
    floor = sum((held[name].max() for name in scaled if name in held), jnp.zeros((), y.dtype))
    scale = jnp.where(exact, jnp.where(floor > 0, floor, 1), scales[chosen])
    starts = {name: array[chosen] for name, array in flat.items()}
    starts |= {name: jax.vmap(jnp.multiply)(starts[name], scale) for name in scaled}
    return family._from_gaussian(starts), exact & (floor == 0)
