"""From the methods' flat vectors back to the state as the user wrote it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.core import circle
from jaxfilter.core.pytree import replace


def of_draws(model: Any, xs: Array) -> Any:
    """States along the last axis. Integers are integers again."""
    if (layout := getattr(model, "layout", None)) is None:
        return xs
    xs = circle.nearest(xs, 0, model.periods)
    if layout.is_vector:
        return xs if layout.whole[0] is None else xs.astype(layout.whole[0])
    return layout.tree(xs)


def of_moments(model: Any, moments: Any) -> Any:
    """A `Result` or an `Estimate`. Its `cov` stays that of the flat vector."""
    if (layout := getattr(model, "layout", None)) is None:
        return moments
    turns, quantiles = circle.turns(moments.mean, model.periods), vars(moments).get("quantiles")
    fields = {"mean": moments.mean - turns, "var": moments.var}
    if not layout.is_vector:
        fields = jax.tree.map(lambda x: layout.tree(x, whole=False), fields)
    if quantiles is not None:
        quantiles -= jnp.asarray(turns)[..., None]
        fields["quantiles"] = quantiles if layout.is_vector else layout.tree(quantiles, -2, False)
    return replace(moments, **fields)


def names_of(model: Any) -> list[str]:
    layout = getattr(model, "layout", None)
    return layout.names if layout else [f"x[{at}]" for at in range(model.state_size)]
