"""Named, constrained parameters as one vector of free numbers."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core.pytree import Module
from jaxfilter.families.constraints import Fixed, Parameter
from jaxfilter.families.family import Params


class Space(Module):
    parameters: dict[str, Parameter]

    @property
    def free(self) -> dict[str, Parameter]:
        return {n: p for n, p in sorted(self.parameters.items()) if not isinstance(p, Fixed)}

    @property
    def size(self) -> int:
        return sum(math.prod(parameter.free_shape) for parameter in self.free.values())

    def split(self, x: Array) -> dict[str, Array]:
        pieces, at = {}, 0
        for name, parameter in self.free.items():
            size = math.prod(parameter.free_shape)
            pieces[name], at = x[at : at + size].reshape(parameter.free_shape), at + size
        return pieces

    def each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """Join `function(parameter, *its pieces of the vectors)` over the free parameters."""
        pieces = [self.split(vector) for vector in vectors]
        return _join([function(p, *(piece[n] for piece in pieces)) for n, p in self.free.items()])

    def has_unit(self, x: Float[Array, " k"]) -> Bool[Array, " k"]:
        return self.each(lambda parameter, own: jnp.full(own.shape, parameter.has_unit), x)

    def constrain(self, x: Float[Array, " k"]) -> Params:
        values = {name: self.parameters[name].constrain(v) for name, v in self.split(x).items()}
        return self._shifted({n: values.get(n, p.value) for n, p in self.parameters.items()}, 1)

    def unconstrain(self, params: Params) -> Float[Array, " k"]:
        params = self._shifted(params, -1)
        return _join([parameter.unconstrain(params[name]) for name, parameter in self.free.items()])

    def _shifted(self, params: Params, sign: int) -> Params:
        offsets = {name: parameter.offset(params) for name, parameter in self.free.items()}
        return params | {n: params[n] + sign * x for n, x in offsets.items() if x is not None}


def values_of(parameters: dict[str, Parameter]) -> Params:
    return {name: parameter.value for name, parameter in parameters.items()}


def _join(arrays: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
