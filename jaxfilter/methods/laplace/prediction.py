"""The distribution of an observation, from weighted values of its signal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.models.glm import Response

# Evenly spaced, as a large count says so much of its signal that its cdf is nearly a step there.
_SCORES = np.linspace(-8, 8, 321)
_HALVINGS = 32

Signals = Float[Array, "nodes n"]
Weights = Float[Array, " nodes"]


def normal_nodes(mean: Float[Array, " n"], var: Float[Array, " n"]) -> tuple[Signals, Weights]:
    weights = np.exp(-(_SCORES**2) / 2)
    nodes = mean + linalg.root(var) * _SCORES[:, None].astype(mean.dtype)
    return nodes, jnp.asarray(weights / weights.sum(), mean.dtype)


def predicted(
    response: Response, signals: Signals, weights: Weights, levels: tuple[float, ...] = ()
) -> tuple[Array, Array, Any]:
    """The mean, the variance and any quantiles, which for counts are counts."""
    law = response.law(signals)
    mean = weights @ law.mean
    var = weights @ (law.variance + (law.mean - mean) ** 2)
    if not levels:
        return mean, var, None
    law, centre, spread, weights = lax.stop_gradient((law, mean, jnp.sqrt(var), weights))
    is_count = response.kind != "gamma"

    def quantile(level: Array) -> Array:
        def halve(state: Any) -> Any:
            low, high, count = state
            middle = jnp.floor((low + high) / 2) if is_count else (low + high) / 2
            short = weights @ law.cdf(middle) < level
            return jnp.where(short, middle, low), jnp.where(short, high, middle), count + 1

        def is_open(state: Any) -> Array:
            return (state[1] - state[0] > int(is_count)).any() & (state[2] < _HALVINGS)

        # Cantelli's and Markov's inequalities bracket it.
        odds = jnp.sqrt(level / (1 - level))
        low = jnp.maximum(centre - spread / odds, 0)
        high = jnp.minimum(centre + spread * odds, centre / (1 - level))
        low, high = (jnp.floor(low) - 1, jnp.ceil(high)) if is_count else (low, high)
        return lax.while_loop(is_open, halve, (low, high, jnp.int32(0)))[1]

    return mean, var, jax.vmap(quantile, out_axes=1)(jnp.array(levels, mean.dtype))
