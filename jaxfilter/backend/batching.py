"""How a function of small matrices, and a branch, run under `vmap` on each platform."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend import calls, compat, lanes, members, scalars
from jaxfilter.backend.compat import trick
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.kernels import run_whole
from jaxfilter.backend.members import Mapped
from jaxfilter.backend.tracing import is_traced

_FEWEST_LANES, _VECTOR = 4, 8


@trick(plain=compat.call)
def vectorised(function: Callable[..., Any], *arguments: Any, linear: bool = False) -> Any:
    """`function(*arguments)`. A CPU runs a batch of them in `lanes`, and a GPU in `scalars`."""
    return _VECTORISED(function, *arguments, linear=linear)


@trick(plain=compat.call)
def abreast(function: Callable[..., Any], *arguments: Any) -> Any:
    """As `vectorised`, but in one group. It suits a batch that is stored with its axis last."""
    return _ABREAST(function, *arguments)


@trick(plain=compat.call)
def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. A CPU runs a batch of them one after another.

    A batched LAPACK call waits for XLA's threads while it holds one, so two at once can deadlock.
    """
    return _IN_TURN(function, *arguments)


@trick(plain=lambda flag, in_loop=False: flag)
def any_in_batch(flag: Bool[Array, "..."], in_loop: bool = False) -> Bool[Array, "..."]:
    """`flag`; under `vmap`, whether any member has it. A branch on this runs one side only.

    A GPU waits for the host at a branch, so there one that is `in_loop` is always taken.
    """
    return _ANY.bind(flag, in_loop=in_loop)[0]


@trick(plain=lambda arguments: True)
def is_tracing(arguments: Any) -> bool:
    """Whether a call on these would be traced, as even one on plain arrays is inside a `jit`."""
    return is_traced((arguments, _ANY.bind(np.False_, in_loop=False)))


@trick(plain=compat.call)
def flattened(function: Callable[..., Array], *arrays: Array) -> Array:
    """An elementwise `function` of arrays of one shape, run on one long vector even under `vmap`.

    A short last axis would keep it from vectorising, and its loops would mask each member.
    """
    return _FLATTENED.bind(*arrays, function=function)[0]


def _on_vectors(*arrays: Array, function: Any) -> list[Array]:
    vectors = fusion_barrier(lambda *arrays: [x.ravel() for x in arrays], *arrays)
    return [fusion_barrier(function, *vectors).reshape(arrays[0].shape)]


def _flattened_batch(arrays: Any, axes: Any, *, function: Any) -> Any:
    size = next(x.shape[at] for x, at in zip(arrays, axes, strict=True) if at is not None)
    whole = (
        jnp.broadcast_to(x, (size, *x.shape)) if at is None else jnp.moveaxis(x, at, 0)
        for x, at in zip(arrays, axes, strict=True)
    )
    return _FLATTENED.bind(*whole, function=function), [0]


def if_any(flag: Any, then: Callable[[], Any], otherwise: Any, in_loop: bool = False) -> Any:
    """A branch whose first side is right for every member, and is skipped if none needs it."""
    if isinstance(flag, bool):
        return then() if flag else otherwise()
    return lax.cond(any_in_batch(flag, in_loop), then, otherwise)


def _with(own: dict[int, Any], values: Sequence[Any]) -> list[Any]:
    return [own.get(at, x) for at, x in enumerate(values)]


def _in_turn(*values: Any, jaxpr: Any, batched: Sequence[bool], size: int | None) -> list[Any]:
    if not (size and any(batched)):
        return members.plainly(*values, jaxpr=jaxpr, batched=batched, size=size)
    own = {at: x for at, x in enumerate(values) if batched[at]}
    return lax.map(lambda own: calls.run(*_with(own, values), jaxpr=jaxpr), own)


def _abreast(*values: Any, jaxpr: Any, batched: Sequence[bool], size: int | None) -> list[Any]:
    if not (size and any(batched)) or lanes.most_lanes(jaxpr, batched) < _FEWEST_LANES:
        return _in_turn(*values, jaxpr=jaxpr, batched=batched, size=size)
    own = {at: jnp.moveaxis(x, 0, -1) for at, x in enumerate(values) if batched[at]}
    found = lanes.evaluate(jaxpr, batched, [True] * len(jaxpr.outvars), size, *_with(own, values))
    return [jnp.moveaxis(x, -1, 0) for x in found]


def _in_groups(*values: Any, jaxpr: Any, batched: Sequence[bool], size: int | None) -> list[Any]:
    if size is None:
        return run_whole(*values, jaxpr=jaxpr)
    most = lanes.most_lanes(jaxpr, batched)
    # A member this wide fills the vectors by itself.
    if most < _FEWEST_LANES or size <= 1 or not any(batched):
        return _in_turn(*values, jaxpr=jaxpr, batched=batched, size=size)
    own = {at: x for at, x in enumerate(values) if batched[at]}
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
        found = lanes.evaluate(jaxpr, batched, [True] * len(results), width, *_with(rows, values))
        return [
            lax.dynamic_update_slice_in_dim(whole, jnp.moveaxis(x, -1, 0), start, 0)
            for whole, x in zip(results, found, strict=True)
        ], None

    # The last group overlaps the one before, so that all have one shape.
    starts = np.minimum(np.arange(0, size, width), size - width).astype(np.uint32)
    blank = [jnp.zeros((size, *var.aval.shape), var.aval.dtype) for var in jaxpr.outvars]
    return lax.scan(group, blank, starts)[0]


_IN_SCALARS = functools.partial(members.plainly, run=scalars.run)
_VECTORISED = Mapped("vectorised", cpu=_in_groups, gpu=_IN_SCALARS)
_ABREAST = Mapped("abreast", cpu=_abreast, gpu=_IN_SCALARS)
_IN_TURN = Mapped("in_turn", cpu=_in_turn)
_FLATTENED: Any = calls.primitive(
    "flattened",
    _on_vectors,
    lambda *arrays, function: [arrays[-1]],
    primitive_batchers=_flattened_batch,
)
_ANY: Any = calls.primitive(
    "any_in_batch",
    lambda flag, in_loop: [flag],
    lambda flag, in_loop: [flag],
    gpu=lambda flag, in_loop: [jnp.ones_like(flag) if in_loop else flag],
    primitive_batchers=lambda x, at, in_loop: (_ANY.bind(x[0].any(at[0]), in_loop=in_loop), [None]),
)
