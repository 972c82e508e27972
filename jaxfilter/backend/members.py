"""A primitive that calls a function on each member of a batch, and sees that batch when lowered.

`vmap` only records which arguments have a batch axis, and how long it is. Derivatives are calls of
the same primitive.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfilter.backend import calls


def plainly(*values: Any, jaxpr: Any, batched: Any, size: int | None, run: Any = None) -> list[Any]:
    member = functools.partial(run or calls.run, jaxpr=jaxpr)
    if size is None:
        return member(*values)
    return jax.vmap(member, [0 if flag else None for flag in batched], axis_size=size)(*values)


def plain_types(*_: Any, jaxpr: Any, batched: Any, size: int | None) -> list[Any]:
    types = [var.aval for var in jaxpr.outvars]
    if size is None:
        return types
    return [jax.core.ShapedArray((size, *one.shape), one.dtype, one.weak_type) for one in types]


class Mapped:
    """Call it as `mapped(function, *arguments)`. `ways` are those of `calls.primitive`."""

    def __init__(self, name: str, types: Any = plain_types, **ways: Any) -> None:
        rules = {"primitive_jvps": self._jvp, "primitive_transposes": self._transposed}
        more = {"primitive_batchers": self._batched, "dce_rules": calls.pruned}
        self.primitive = calls.primitive(name, plainly, types, **ways, **rules, **more)

    def __call__(self, function: Callable[..., Any], *arguments: Any, linear: bool = False) -> Any:
        return self._call(None, False, function, *arguments, linear=linear)

    def traced(self, function: Callable[..., Any], *types: Any) -> tuple[Any, list[Any], Any]:
        return calls.traced(function, *types)

    def is_needed(self, jaxpr: Any, linear: bool) -> bool:
        """The linear part of a derivative is often one sum, which gains nothing."""
        has_flow = any(eqn.primitive.name in ("scan", "cond") for eqn in calls.operations(jaxpr))
        return not jaxpr.effects and (has_flow or not linear)

    def _call(
        self, size: int | None, flags: Any, function: Any, *arguments: Any, linear: bool = False
    ) -> Any:
        """With a `size`, every result has a batch axis first, as have the `flags`' arguments."""
        values, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(jax.tree.broadcast(flags, arguments))
        types = (calls.example(jax.typeof(x), flag) for x, flag in zip(values, flags, strict=True))
        jaxpr, consts, results = self.traced(function, *jax.tree.unflatten(structure, types))
        params = {"jaxpr": jaxpr, "batched": (False,) * len(consts) + tuple(flags), "size": size}
        run = self.primitive.bind if self.is_needed(jaxpr, linear) else plainly
        return jax.tree.unflatten(jax.tree.structure(results), run(*consts, *values, **params))

    def _batched(
        self, values: Any, axes: Any, *, jaxpr: Any, batched: Any, size: int | None
    ) -> Any:
        """A batch of batches becomes one batch."""
        count = next(x.shape[at] for x, at in zip(values, axes, strict=True) if at is not None)

        def merged(x: Any, axis: int | None, inner: bool) -> Any:
            if axis is None and not inner:
                return x
            x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            if size is None:
                return x
            x = x if inner else x[:, None]
            return lax.collapse(jnp.broadcast_to(x, (count, size, *x.shape[2:])), 0, 2)

        flags = tuple(flag or axis is not None for flag, axis in zip(batched, axes, strict=True))
        total = count if size is None else count * size
        results = self.primitive.bind(
            *map(merged, values, axes, batched), jaxpr=jaxpr, batched=flags, size=total
        )
        if size is not None:
            results = [x.reshape(count, size, *x.shape[1:]) for x in results]
        return results, [0] * len(results)

    def _jvp(
        self, primals: Any, tangents: Any, *, jaxpr: Any, batched: Any, size: int | None
    ) -> Any:
        def call_linear(function: Any, linear: Any, dots: dict[int, Any]) -> Any:
            flags = size is not None, {at: batched[at] for at in dots}
            return self._call(size, flags, function, linear, dots, linear=True)

        call = functools.partial(self._call, size, tuple(batched))
        return calls.differentiated(jaxpr, primals, tangents, call, call_linear)

    def _transposed(
        self, cotangents: Any, *values: Any, jaxpr: Any, batched: Any, size: int | None
    ) -> Any:
        def call(function: Any, known: dict[int, Any], given: Any) -> Any:
            found = self._call(
                size, ({at: batched[at] for at in known}, size is not None), function, known, given
            )
            return {at: x if batched[at] or size is None else x.sum(0) for at, x in found.items()}

        return calls.transposed(jaxpr, cotangents, values, call)
