"""Help for custom derivative rules."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxfilter.backend import compat


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` for a custom rule with symbolic zeros: only what moves is differentiated."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    zeros = SymbolicZero, compat.Zero or SymbolicZero
    dots = jax.tree.leaves(tuple(tangents), is_leaf=lambda dot: isinstance(dot, zeros))
    moving = {at: dot for at, dot in enumerate(dots) if not isinstance(dot, zeros)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*rebuilt(structure, leaves, values))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


@jax.custom_jvp
def with_derivative_of(value: PyTree, twin: PyTree) -> PyTree:
    """`value`, with the derivative of `twin`, which is the same thing found in another way."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


@dataclasses.dataclass(frozen=True)
class Refusal:
    """A derivative rule that only raises. It has no trace, so programs compare it by its reason."""

    reason: str

    def __call__(self, *_: Any) -> Any:
        advice = "to hold it constant, pass its inputs through stop_gradient"
        raise TypeError(f"{self.reason}; {advice}")


def without_derivative(tree: PyTree, reason: str) -> PyTree:
    """`tree`. Differentiating through it raises, where the answer would be silently wrong."""
    same = jax.custom_jvp(lambda leaves: leaves)
    same.defjvp(Refusal(reason))
    leaves, structure = jax.tree.flatten(tree)
    traced = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    return rebuilt(structure, leaves, same(traced)) if traced else tree


def unless_moving(values: list[Any], forbidden: int, reason: str) -> list[Any]:
    """`values`. Differentiating one whose place is in the mask `forbidden` raises."""
    return [
        without_derivative(x, reason) if forbidden >> at & 1 else x for at, x in enumerate(values)
    ]


def rebuilt(structure: Any, leaves: list[Any], changes: dict[int, Any]) -> PyTree:
    return structure.unflatten(changes.get(*pair) for pair in enumerate(leaves))


@jax.custom_jvp
def only_derivative(x: Array) -> Array:
    """0, with the derivative of `x`. Where no derivative is taken, `x` is never computed."""
    # Plain zeros would lack the batch axis that the derivative has under `vmap`.
    return jnp.where(False, x, 0)


only_derivative.defjvps(lambda dot, zeros, x: jnp.where(jnp.isfinite(x), dot, 0))
