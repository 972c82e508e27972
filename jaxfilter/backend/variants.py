"""A function with another way for a GPU, which is traced only if it is lowered for one."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxfilter.backend import calls
from jaxfilter.backend.compat import trick
from jaxfilter.backend.derivatives import jvp_of_moving
from jaxfilter.backend.kernels import shared_where_possible
from jaxfilter.backend.tracing import full_precision


@trick(plain=lambda function, variant, *arguments: function(*arguments))
def with_variant(function: Callable[..., Any], variant: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, or `variant`, which must close over no traced value.

    The variant is lost under a derivative, and under a `vmap` that is inside `vectorised`.
    """
    values, structure = jax.tree.flatten(arguments)
    jaxpr, consts, results = calls.traced(function, *arguments)

    @full_precision
    def flat(*values: Any) -> list[Any]:
        return jax.tree.leaves(variant(*jax.tree.unflatten(structure, values[len(consts) :])))

    found = _VARIANT.bind(*consts, *values, jaxpr=jaxpr, variant=flat)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def _batched(values: Any, axes: Any, *, jaxpr: Any, variant: Any) -> Any:
    return shared_where_possible(functools.partial(calls.run, jaxpr=jaxpr), values, axes)


_VARIANT = calls.primitive(
    "with_variant",
    calls.run,
    gpu=lambda *values, jaxpr, variant: variant(*values),
    primitive_batchers=_batched,
    primitive_jvps=lambda *pair, jaxpr, variant: jvp_of_moving(
        functools.partial(calls.run, jaxpr=jaxpr), *pair
    ),
)
