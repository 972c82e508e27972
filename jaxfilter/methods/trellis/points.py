"""The points that stand for a scalar or vector distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import real_array, whole_number
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.multivariate import MultivariateNormal
from jaxfilter.dist.quantiser import MOST_POINTS, quantize
from jaxfilter.dist.stack import Stack
from jaxfilter.dist.transformed import Transformed
from jaxfilter.dist.univariate import LocationScale, Normal
from jaxfilter.models.state_space import size_of

_MOST_COMBINATIONS = 10**7


class Points(NamedTuple):
    values: Float[Array, "m k"]
    chances: Float[Array, " m"]


def read_points(name: str, given: Any) -> tuple[Points | None, int | None]:
    """The points if they were given, or else their number."""
    if not isinstance(given, tuple | list):
        return None, whole_number(name, given, most=MOST_POINTS)
    arrays = [real_array(name, part) for part in given]
    if len(arrays) != 2 or arrays[0].ndim not in (1, 2) or arrays[1].shape != arrays[0].shape[:1]:
        raise ValueError(f"{name} must be a number, or (points, probabilities) of one length")
    values, chances = arrays
    if not is_traced(chances) and not (chances.min() >= 0 and abs(chances.sum() - 1) < 1e-5):
        raise ValueError(f"the probabilities of {name} must be 0 or more, and sum to 1")
    return Points(values.reshape(len(values), -1), chances), None


def points_of(name: str, law: Distribution, count: int | None, given: Points) -> Points:
    """Every combination of the points of the independent components of `law`."""
    size = size_of(law)
    if count is None:
        if given.values.shape[1] != size:
            raise ValueError(f"{name} must have {size} components; got {given.values.shape[1]}")
        return given
    if count**size > _MOST_COMBINATIONS:
        raise ValueError(
            f"{name} makes {count}^{size} combinations, and the limit is {_MOST_COMBINATIONS:,}"
        )
    if isinstance(law, MultivariateNormal):
        values, chances = _combined([Normal()] * law.scale.shape[1], count)
        return Points(law.loc + values @ law.scale.T, chances)
    if isinstance(law, Stack):
        values, chances = _combined(list(law.laws), count)
        return Points(law.loc + law.scale * values, chances)
    if size == 1:
        return _combined([law], count)
    if isinstance(law, Transformed):
        values, chances = points_of(name, law.noise, count, given)
        return Points(jax.vmap(law.forward)(values), chances)
    if not isinstance(law, LocationScale):
        raise TypeError(f"{name} cannot be found for a vector {law}; pass (points, probabilities)")

    def component(at: int) -> Distribution:
        return jax.tree.map(lambda x: x if np.size(x) == 1 else x[at], law)

    return _combined(list(map(component, range(size))), count)


def _combined(laws: list[Distribution], count: int) -> Points:
    values, chances = zip(*(quantize(law, count) for law in laws), strict=True)
    if len(laws) == 1:
        return Points(values[0][:, None], chances[0])

    def grid(axes: Any) -> Array:
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(laws))

    return Points(grid(values), grid(chances).prod(1))
