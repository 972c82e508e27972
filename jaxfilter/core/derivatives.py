"""Help for custom derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` for a custom rule with symbolic zeros: only what moves is differentiated."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    dots = jax.tree.leaves(tuple(tangents))
    moving = {at: dot for at, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*rebuilt(structure, leaves, values))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


def rebuilt(structure: Any, leaves: list[Any], changes: dict[int, Any]) -> PyTree:
    return structure.unflatten(changes.get(*pair) for pair in enumerate(leaves))


def in_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A scalar function of a few numbers, whose gradient stores nothing for each row of a scan."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(*primals)
        return value, (gradient * tangents[0]).sum()

    return wrapped
