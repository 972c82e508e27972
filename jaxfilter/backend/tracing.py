"""What can be told of values while JAX traces them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxfilter.backend.compat import opened, trick

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def is_traced(value: Any) -> bool:
    """Whether any array in `value` is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def full_precision(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Stop accelerators from rounding the float32 products in `function` to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


@trick(plain=lambda value: False)
def came_from_diag(value: Any) -> bool:
    """Whether a traced matrix is plainly the result of `jnp.diag` on a vector.

    This reads JAX's record of the trace. Where that has changed, the answer is no.
    """
    if not isinstance(value, jax.core.Tracer):
        return False
    for inner in ("primal", "val"):  # under `grad` and `vmap`
        if isinstance(getattr(value, inner, None), jax.core.Tracer):
            return came_from_diag(getattr(value, inner))
    try:
        program, (vector,) = value.parent.params["jaxpr"], value.parent.in_tracers
        source = opened(program).debug_info.func_src_info
    except (AttributeError, KeyError, ValueError):
        return False
    is_diag = source.startswith("_diag at") and "lax_numpy.py" in source
    return is_diag and value.shape == (*vector.shape, *vector.shape[-1:])
