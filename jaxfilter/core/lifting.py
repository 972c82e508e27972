"""A loop's steps on a whole batch, with what its members share left unbatched.

Flags are a pytree like their values, and say which arrays have a batch axis, which comes first.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree


def lifted(function: Callable[..., Any], size: int, given: PyTree, made: PyTree) -> Any:
    """`jax.vmap`, with flags for the arguments and for the results."""
    in_axes, out_axes = jax.tree.map(lambda flag: 0 if flag else None, (given, made))
    return jax.vmap(function, in_axes, out_axes, axis_size=size)


def settled_flags(
    steps: Sequence[Callable[..., Any]], size: int, member: tuple[Any, ...], flags: tuple[Any, ...]
) -> tuple[PyTree, list[PyTree]]:
    """The flags of a carry that all the steps pass on, and those of each step's output.

    `member` has the shapes of one member's arguments, the carry first.
    """
    carry, *rest = flags
    while True:
        results = [_result_flags(step, size, member, (carry, *rest)) for step in steps]
        before = carry
        for after, _ in results:
            carry = jax.tree.map(operator.or_, carry, after)
        if jax.tree.leaves(carry) == jax.tree.leaves(before):
            return carry, [output for _, output in results]


def _result_flags(function: Callable[..., Any], size: int, member: Any, flags: Any) -> PyTree:
    found = []

    def record(size: int, batched: Any, result: PyTree) -> Any:
        found.append(batched[0])
        return result, batched[0]

    def with_axis(leaf: Any, flag: bool) -> jax.ShapeDtypeStruct:
        shape = (size,) * flag + leaf.shape
        return jax.ShapeDtypeStruct(shape, leaf.dtype, weak_type=leaf.weak_type)

    probe = custom_vmap(lambda result: result)
    probe.def_vmap(record)
    probed = lifted(lambda *arguments: probe(function(*arguments)), size, flags, True)
    shapes = jax.eval_shape(probed, *jax.tree.map(with_axis, member, flags))
    return found[0] if found else jax.tree.map(lambda _: False, shapes)
