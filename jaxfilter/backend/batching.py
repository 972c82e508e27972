"""How a function of small matrices runs under `vmap`: on a CPU, in groups that fit its cache."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend import calls, compat, lanes
from jaxfilter.backend.compat import trick
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.tracing import is_traced

_FEWEST_LANES, _VECTOR = 4, 8


@trick(plain=compat.call)
def vectorised(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Under `vmap`, on a CPU, its members run in `lanes`."""
    return _call(None, False, function, *arguments)


@trick(plain=lambda flag: flag)
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flag`; under `vmap`, whether any member has it. A branch on this runs one side only."""
    return _ANY.bind(flag)[0]


@trick(plain=lambda arguments: True)
def is_tracing(arguments: Any) -> bool:
    """Whether a call on these would be traced, as even one on plain arrays is inside a `jit`."""
    return is_traced((arguments, _ANY.bind(np.False_)))


def if_any(
    flag: Bool[Array, ""] | bool, then: Callable[[], Any], otherwise: Callable[[], Any]
) -> Any:
    """A branch whose first side is right for every member, and is skipped if none needs it."""
    return when(flag if isinstance(flag, bool) else any_in_batch(flag), then, otherwise)


def when(flag: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`lax.cond`, which compiles one side only if the flag is a Python bool."""
    if isinstance(flag, bool):
        return then() if flag else otherwise()
    return lax.cond(flag, then, otherwise)


def vectorised_linear(function: Callable[..., Any], *arguments: Any) -> Any:
    """For the linear part of a derivative, which is often one sum that gains nothing from lanes."""
    return _call(None, False, function, *arguments, linear=True)


def _call(
    size: int | None,
    flags: Any,
    function: Callable[..., Any],
    *arguments: Any,
    linear: bool = False,
) -> Any:
    """With a `size`, every result has a batch axis first, and so have the `flags`' arguments."""
    values, structure = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(jax.tree.broadcast(flags, arguments))
    members = (calls.example(jax.typeof(x), flag) for x, flag in zip(values, flags, strict=True))
    jaxpr, consts, results = calls.traced(function, *jax.tree.unflatten(structure, members))
    params = {"jaxpr": jaxpr, "batched": (False,) * len(consts) + tuple(flags), "size": size}
    has_flow = any(eqn.primitive.name in ("scan", "cond") for eqn in calls.operations(jaxpr))
    run = _plainly if jaxpr.effects or (linear and not has_flow) else _VECTORISED.bind
    return jax.tree.unflatten(jax.tree.structure(results), run(*consts, *values, **params))


def _plainly(*values: Any, jaxpr: Any, batched: Sequence[bool], size: int | None) -> list[Any]:
    member = functools.partial(calls.run, jaxpr=jaxpr)
    if size is None:
        return member(*values)
    return jax.vmap(member, [0 if flag else None for flag in batched], axis_size=size)(*values)


def _in_groups(*values: Any, jaxpr: Any, batched: Sequence[bool], size: int | None) -> list[Any]:
    if not (size and any(batched)):
        return _plainly(*values, jaxpr=jaxpr, batched=batched, size=size)
    own = {at: x for at, x in enumerate(values) if batched[at]}

    def arguments(own: dict[int, Any]) -> list[Any]:
        return [own.get(at, x) for at, x in enumerate(values)]

    most = lanes.most_lanes(jaxpr, batched)
    if most < _FEWEST_LANES or size == 1:  # a member this wide fills the vectors by itself
        return lax.map(lambda own: calls.run(*arguments(own), jaxpr=jaxpr), own)
    unit = _VECTOR if most >= _VECTOR else _FEWEST_LANES
    groups = -(-size // (most - most % unit))
    width = min(size, -(-size // (groups * unit)) * unit)

    def group(results: list[Array], start: Any) -> tuple[list[Array], None]:
        rows = {at: lax.dynamic_slice_in_dim(x, start, width) for at, x in own.items()}
        # Flat, or XLA would leave them as they lie, and read them with a stride many times over.
        flat = fusion_barrier(
            functools.partial(jax.tree.map, lambda x: jnp.moveaxis(x, 0, -1).ravel()), rows
        )
        rows = {at: flat[at].reshape(*x.shape[1:], width) for at, x in rows.items()}
        found = lanes.evaluate(jaxpr, batched, [True] * len(results), width, *arguments(rows))
        return [
            lax.dynamic_update_slice_in_dim(whole, jnp.moveaxis(x, -1, 0), start, 0)
            for whole, x in zip(results, found, strict=True)
        ], None

    # The last group overlaps the one before, so that all have one shape.
    starts = np.minimum(np.arange(0, size, width), size - width).astype(np.uint32)
    blank = [jnp.zeros((size, *var.aval.shape), var.aval.dtype) for var in jaxpr.outvars]
    return lax.scan(group, blank, starts)[0]


def _types(*_: Any, jaxpr: Any, batched: Any, size: int | None) -> list[Any]:
    types = [var.aval for var in jaxpr.outvars]
    if size is None:
        return types
    return [jax.core.ShapedArray((size, *one.shape), one.dtype, one.weak_type) for one in types]


def _batched(values: Any, axes: Any, *, jaxpr: Any, batched: Any, size: int | None) -> Any:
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
    results = _VECTORISED.bind(
        *map(merged, values, axes, batched), jaxpr=jaxpr, batched=flags, size=total
    )
    if size is not None:
        results = [x.reshape(count, size, *x.shape[1:]) for x in results]
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, batched: Any, size: int | None) -> Any:
    def call_linear(function: Any, linear: Any, dots: dict[int, Any]) -> Any:
        flags = size is not None, {at: batched[at] for at in dots}
        return _call(size, flags, function, linear, dots, linear=True)

    call = functools.partial(_call, size, tuple(batched))
    return calls.differentiated(jaxpr, primals, tangents, call, call_linear)


def _transposed(cotangents: Any, *values: Any, jaxpr: Any, batched: Any, size: int | None) -> Any:
    def call(function: Any, known: dict[int, Any], given: Any) -> Any:
        found = _call(
            size, ({at: batched[at] for at in known}, size is not None), function, known, given
        )
        return {at: x if batched[at] or size is None else x.sum(0) for at, x in found.items()}

    return calls.transposed(jaxpr, cotangents, values, call)


_VECTORISED = calls.primitive(
    "vectorised",
    _plainly,
    _types,
    cpu=_in_groups,
    primitive_jvps=_jvp,
    primitive_transposes=_transposed,
    primitive_batchers=_batched,
    dce_rules=calls.pruned,
)
_ANY: Any = calls.primitive(
    "any_in_batch",
    lambda flag: [flag],
    lambda flag: [flag],
    primitive_batchers=lambda flags, axes: (_ANY.bind(flags[0].any(axes[0])), [None]),
)
