"""Help for custom derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.ad import Zero
from jaxtyping import Array, PyTree


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` for a custom rule with symbolic zeros: only what moves is differentiated."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    dots = jax.tree.leaves(tuple(tangents), is_leaf=lambda dot: isinstance(dot, Zero))
    moving = {at: dot for at, dot in enumerate(dots) if not isinstance(dot, SymbolicZero | Zero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*rebuilt(structure, leaves, values))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


def rebuilt(structure: Any, leaves: list[Any], changes: dict[int, Any]) -> PyTree:
    return structure.unflatten(changes.get(*pair) for pair in enumerate(leaves))
