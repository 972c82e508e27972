"""What a function plainly does with one argument, read from its trace. All arguments are arrays."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxfilter.backend.compat import opened

_LINEAR = {"add", "sub", "neg", "mul", "div", "reshape", "squeeze", "broadcast_in_dim"}
# What indexing does to an index, to let it be negative.
_INDEXING = {"lt", "add", "select_n", "convert_element_type", "broadcast_in_dim", "reshape"}


def depends_on(function: Callable[..., Any], argument: int, *examples: Any) -> bool:
    """False only if the result is sure not to depend on that argument."""
    jaxpr = _trace(function, examples)
    reached = {id(jaxpr.invars[argument])}
    reached.update(id(var) for eqn, _ in _uses(jaxpr, argument) for var in eqn.outvars)
    return not reached.isdisjoint(map(id, jaxpr.outvars))


def only_arithmetic(function: Callable[..., Any], argument: int, *examples: Any) -> bool:
    """Whether the argument meets no comparison or rounding, which a derivative would not show."""

    def is_arithmetic(eqn: Any) -> bool:
        if eqn.primitive.name == "convert_element_type":
            return jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
        return eqn.primitive.name in _LINEAR

    return all(is_arithmetic(eqn) for eqn, _ in _uses(_trace(function, examples), argument))


def indexed_lengths(jaxpr: Any, argument: int) -> Iterator[int]:
    """The length of each axis that the argument indexes directly, as t does in `u[t]`."""
    for eqn, places in _uses(jaxpr, argument, through=_INDEXING):
        if eqn.primitive.name == "dynamic_slice":
            yield from (eqn.invars[0].aval.shape[at - 1] for at in places if at)


def _trace(function: Callable[..., Any], examples: Any) -> Any:
    return opened(jax.make_jaxpr(lambda *args: function(*args))(*examples))


def _uses(
    jaxpr: Any, argument: int, through: Collection[str] | None = None
) -> Iterator[tuple[Any, list[int]]]:
    """Each operation that the argument reaches, and at which of its inputs."""
    reached = {id(jaxpr.invars[argument])}
    for eqn in jaxpr.eqns:
        if places := [at for at, var in enumerate(eqn.invars) if id(var) in reached]:
            yield eqn, places
            if through is None or eqn.primitive.name in through:
                reached.update(map(id, eqn.outvars))
