"""A function with another way for a GPU, which is traced only if it is lowered for one."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxfilter.backend import calls, compat
from jaxfilter.backend.compat import trick
from jaxfilter.backend.derivatives import jvp_of_moving
from jaxfilter.backend.kernels import shared_where_possible
from jaxfilter.backend.tracing import full_precision

# Unrolling trebles the time to compile, which a short loop or a large step would not repay.
_STEPS, _LONG, _LARGEST_STEP = 8, 256, 2000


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


@trick(plain=compat.call)
def unrolled_on_gpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Steps in one turn of a loop share the kernels that store results."""
    return calls.through(_UNROLLED.bind, function, *arguments)


def _unrolled(*values: Any, jaxpr: Any) -> list[Any]:
    def rewritten(jaxpr: Any) -> Any:
        return jaxpr.replace(eqns=[eqn.replace(params=settings(eqn)) for eqn in jaxpr.eqns])

    def settings(eqn: Any) -> dict[str, Any]:
        if eqn.primitive.name == "one_kernel":
            return eqn.params | {"jaxpr": rewritten(eqn.params["jaxpr"])}
        if eqn.primitive.name != "scan" or eqn.params["length"] < _LONG:
            return eqn.params
        size = sum(1 for _ in calls.operations(compat.opened(eqn.params["jaxpr"])))
        return eqn.params | {"unroll": _STEPS if size <= _LARGEST_STEP else 1}

    return calls.run(*values, jaxpr=rewritten(jaxpr))


def _batched(values: Any, axes: Any, *, jaxpr: Any, **_: Any) -> Any:
    return shared_where_possible(functools.partial(calls.run, jaxpr=jaxpr), values, axes)


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, **_: Any) -> Any:
    return jvp_of_moving(functools.partial(calls.run, jaxpr=jaxpr), primals, tangents)


_RULES: dict[str, Any] = {"primitive_batchers": _batched, "primitive_jvps": _jvp}
_VARIANT = calls.primitive(
    "with_variant",
    calls.run,
    gpu=lambda *values, jaxpr, variant: variant(*values),
    dce_rules=functools.partial(calls.pruned_with_twin, "variant"),
    **_RULES,
)
_UNROLLED = calls.primitive("unrolled", calls.run, gpu=_unrolled, dce_rules=calls.pruned, **_RULES)
