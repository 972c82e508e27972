"""Control over which operations XLA merges into one loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfilter.backend import compat
from jaxfilter.backend.compat import trick

# XLA calls these one element at a time.
_COSTLY = {"sin", "cos", "tan", "pow", "log", "log1p", "expm1", "atan2", "lgamma"}


@trick(plain=compat.call)
def fusion_barrier(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, with its inputs and outputs each computed once, into memory.

    XLA would otherwise compute them again inside each loop that reads them, where a gather or a
    scatter also stops vectorisation. jaxlib 0.10 fuses through a barrier, but not through a branch.
    """
    traced = jax.jit(functools.partial(function))  # so that its shapes cost no second trace
    shapes = jax.eval_shape(traced, *arrays)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    # On an accelerator a branch costs more than it saves, so there the compiler may fold it.
    always = lax.platform_dependent(
        jnp.array(True), cpu=lax.optimization_barrier, default=lambda x: x
    )
    return lax.cond(always, traced, never, *arrays)


@trick(plain=lambda jaxpr, own, *values: jax.core.eval_jaxpr(jaxpr, [], *values))
def with_shared_part_hoisted(jaxpr: Any, own: Sequence[Any], *values: Any) -> list[Any]:
    """Evaluate `jaxpr`, with what does not depend on the inputs `own` computed first, and once.

    A term such as cos(t) would otherwise be computed again for every particle or series.
    """
    reached, shared, rest = set(map(id, own)), [], []
    for eqn in jaxpr.eqns:
        if eqn.effects or any(id(var) in reached for var in eqn.invars):
            reached.update(map(id, eqn.outvars))
            rest.append(eqn)
        else:
            shared.append(eqn)
    costly = [var for eqn in shared if eqn.primitive.name in _COSTLY for var in eqn.outvars]
    if not costly:
        return jax.core.eval_jaxpr(jaxpr, [], *values)
    given = {var: x for var, x in zip(jaxpr.invars, values, strict=True) if id(var) not in reached}
    early = jaxpr.replace(invars=list(given), outvars=costly, eqns=shared, effects=frozenset())
    ready = fusion_barrier(functools.partial(jax.core.eval_jaxpr, early, []), *given.values())
    cheap = [eqn for eqn in shared if eqn.primitive.name not in _COSTLY]
    late = jaxpr.replace(invars=[*jaxpr.invars, *costly], eqns=cheap + rest)
    return jax.core.eval_jaxpr(late, [], *values, *ready)
