"""A program on a batch whose axis comes last, so that each member takes one lane of a vector.

`vmap` puts that axis first. The innermost loops then run over the few entries of a small matrix,
and each product is a call to a library, which together cost ten to fifty times the arithmetic.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfilter.backend import calls
from jaxfilter.backend.calls import CALLS, is_literal, nested_programs, scan_counts
from jaxfilter.backend.compat import opened
from jaxfilter.backend.fusion import fusion_barrier
from jaxfilter.backend.kernels import TOO_LARGE, as_one_kernel

Flags = Sequence[bool]  # for each array, whether it has the batch axis

_MOST_LANES = 120  # a power of two would crowd the rows of an array into few sets of the cache
# A product with more terms than this is written out, and does not narrow the lanes.
_MOST_TERMS = 255
_MOST_UNROLLED = 32
ELEMENTWISE = set(
    """abs add add_any and convert_element_type copy cos div eq exp ge gt
    integer_pow is_finite le log lt max min mul ne neg not or rsqrt select_n series_log
    shift_left
    shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub
    xor""".split()  # noqa: SIM905
)
# These name the axes that they work on, so one more at the end does not disturb them.
_BY_AXIS = set(
    """argmax concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum rev split squeeze
    stack unstack""".split()  # noqa: SIM905
)


def most_lanes(jaxpr: Any, flags: Flags) -> int:
    """How many members can run side by side while the loops' arrays stay in the nearest cache."""
    widths = [1]
    _reached(jaxpr, flags, widths)
    return min(_MOST_LANES, (TOO_LARGE - 1) // max(widths))


def evaluate(jaxpr: Any, flags: Flags, wanted: Flags, lanes: int, *values: Any) -> list[Any]:
    """Run `jaxpr`. The results that are `wanted` have the batch axis, even if they are shared."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), opened(jaxpr)
    known = {var: (x, False) for var, x in zip(jaxpr.constvars, consts, strict=True)}
    known |= zip(jaxpr.invars, zip(values, flags, strict=True), strict=True)

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if is_literal(atom) else known[atom]

    for eqn in jaxpr.eqns:
        pairs = list(map(read, eqn.invars))
        arrays, given = [x for x, _ in pairs], [flag for _, flag in pairs]
        made = _made(eqn, given)
        results = _apply(eqn, arrays, given, made, lanes)
        known |= zip(eqn.outvars, zip(results, made, strict=True), strict=True)
    outputs = zip(map(read, jaxpr.outvars), wanted, strict=True)
    return [_spread(x, lanes) if want and not flag else x for (x, flag), want in outputs]


def _reached(jaxpr: Any, flags: Flags, widths: list[int] | None = None, loop: bool = False) -> Any:
    """The flags of the results. `widths` collects the sizes of the sums within loops."""
    jaxpr = opened(jaxpr)
    batched = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if any(given := [id(var) in batched for var in eqn.invars]):
            made = _made(eqn, given, widths, loop)
            batched.update(id(var) for var, flag in zip(eqn.outvars, made, strict=True) if flag)
    return [id(var) in batched for var in jaxpr.outvars]


def _made(eqn: Any, given: Flags, widths: list[int] | None = None, loop: bool = False) -> Flags:
    name = eqn.primitive.name
    if name == "any_in_batch" or not any(given):
        return [False] * len(eqn.outvars)
    if name in CALLS or name == "one_kernel":
        return _reached(next(nested_programs(eqn)), given, widths, loop)
    if name == "scan":
        return _settled(eqn, given, widths)[1]
    if name == "cond" and not given[0]:
        each = [_reached(branch, given[1:], widths, loop) for branch in eqn.params["branches"]]
        return list(map(any, zip(*each, strict=True)))
    if loop and widths is not None and name.startswith("reduce_"):
        widths.append(eqn.invars[0].aval.size)
    if loop and widths is not None and name == "dot_general":
        size, summed = eqn.outvars[0].aval.size, eqn.params["dimension_numbers"][0][0]
        terms = size * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
        factors = (var.aval.size for var in itertools.compress(eqn.invars, given))
        # A long product with a shared matrix goes to a library, which gains from more lanes.
        is_library = not all(given) and terms > size * _MOST_UNROLLED
        widths.append(max(size, *factors, 1 if is_library else min(terms, _MOST_TERMS)))
    return [True] * len(eqn.outvars)


def _settled(eqn: Any, given: Flags, widths: list[int] | None = None) -> tuple[Flags, Flags]:
    """The flags of a scan's body, once those of its carries have stopped spreading."""
    (consts, carries), given = scan_counts(eqn), list(given)
    while True:
        made = _reached(eqn.params["jaxpr"], given, widths, True)
        before = given[consts : consts + carries]
        after = [a or b for a, b in zip(before, made, strict=False)]
        if after == before:
            return given, after + made[carries:]
        given[consts : consts + carries] = after


def _apply(eqn: Any, arrays: list[Any], given: Flags, made: Flags, lanes: int) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        return evaluate(calls.callee(eqn), given, made, lanes, *arrays)

    bind = functools.partial(calls.bind, eqn)
    if not any(given):
        return bind(*arrays)
    if name == "any_in_batch":
        return [arrays[0].any(-1)]
    if name == "one_kernel":
        inner = functools.partial(_within, params["jaxpr"], given, made, lanes)
        results = as_one_kernel(inner, *map(_squeezed, arrays), widest=math.inf)
        return _reshaped(results, eqn.outvars, made, lanes)
    if name == "scan":
        return _reshaped(_scan(eqn, arrays, given, lanes), eqn.outvars, made, lanes)
    if name == "cond" and not given[0]:
        each = [functools.partial(_within, b, given[1:], made, lanes) for b in params["branches"]]
        results = lax.switch(arrays[0], each, *map(_squeezed, arrays[1:]))
        return _reshaped(results, eqn.outvars, made, lanes)
    if name in _RULES and (result := _RULES[name](given, lanes, *arrays, **params)) is not None:
        return [result]
    if name in ELEMENTWISE or name in _BY_AXIS:
        shape = (*eqn.outvars[0].aval.shape, lanes)
        arrays = [x if flag else _spread(x, lanes) for x, flag in zip(arrays, given, strict=True)]
        return bind(*(jnp.broadcast_to(x, shape) if name in ELEMENTWISE else x for x in arrays))
    return jax.vmap(bind, [-1 if flag else None for flag in given], -1)(*arrays)


def _within(jaxpr: Any, flags: Flags, wanted: Flags, lanes: int, *values: Any) -> list[Any]:
    """The inside of a loop or a branch, which arrays enter and leave without axes of length 1.

    XLA places such an axis differently on the two sides, and then copies the array between them.
    """
    values = _reshaped(values, opened(jaxpr).invars, flags, lanes)
    return list(map(_squeezed, evaluate(jaxpr, flags, wanted, lanes, *values)))


def _squeezed(x: Any, first: int = 0) -> Any:
    return lax.squeeze(x, [at for at in range(first, jnp.ndim(x)) if x.shape[at] == 1])


def _reshaped(arrays: Any, variables: Any, flags: Flags, lanes: int) -> Any:
    trios = zip(arrays, variables, flags, strict=True)
    return [lax.reshape(x, var.aval.shape + (lanes,) * flag) for x, var, flag in trios]


def _scan(eqn: Any, arrays: list[Any], given: Flags, lanes: int) -> list[Any]:
    (consts, carries), (flags, made) = scan_counts(eqn), _settled(eqn, given)
    trios = zip(arrays, given, flags, strict=True)
    arrays = [_spread(x, lanes) if flag and not had else x for x, had, flag in trios]

    def body(carry: list[Any], rows: list[Any]) -> Any:
        results = _within(eqn.params["jaxpr"], flags, made, lanes, *arrays[:consts], *carry, *rows)
        return results[:carries], results[carries:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry = list(map(_squeezed, arrays[consts : consts + carries]))
    rows = [_squeezed(x, 1) for x in arrays[consts + carries :]]
    carry, outputs = lax.scan(body, carry, rows, **options)
    return carry + outputs


def _spread(x: Any, lanes: int) -> Any:
    return lax.broadcast_in_dim(x, (*jnp.shape(x), lanes), range(jnp.ndim(x)))


def _product(
    given: Flags,
    lanes: int,
    a: Any,
    b: Any,
    *,
    dimension_numbers: Any,
    preferred_element_type: Any,
    **_: Any,
) -> Any:
    """A matrix product as multiplications and a sum, which XLA stores once for all its readers."""
    (i, j), (shared, _) = dimension_numbers
    types = {a.dtype, b.dtype, preferred_element_type or a.dtype}
    if shared or len(i) != 1 or len(types) > 1 or not jnp.issubdtype(a.dtype, jnp.floating):
        return None
    a, b = (x if flag else x[..., None] for x, flag in zip((a, b), given, strict=True))
    a, b = jnp.moveaxis(a, i[0], -2), jnp.moveaxis(b, j[0], 0)
    at, count = a.ndim - 2, len(b)
    a, b = jnp.expand_dims(a, range(at + 1, at + b.ndim - 1)), jnp.expand_dims(b, range(at))
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    if math.prod(shape) < TOO_LARGE or count <= 1:
        return (a * b).sum(at)
    if count > _MOST_UNROLLED:
        return None

    def term_by_term(a: Any, b: Any) -> Any:
        pairs = zip(*(jnp.unstack(x, axis=at) for x in (a, b)), strict=True)
        return functools.reduce(jnp.add, (x * y for x, y in pairs))

    return fusion_barrier(term_by_term, a, b)


def _reduce(combine: Any, _: Flags, lanes: int, x: Any, *, axes: Any, **__: Any) -> Any:
    """XLA hands a large sum to a library, which is slow unless the sum is over the last axis."""
    if x.size < TOO_LARGE or len(axes) != 1 or x.shape[axes[0]] > _MOST_UNROLLED:
        return None
    return functools.reduce(combine, jnp.unstack(x, axis=axes[0]))


def _broadcast(
    _: Flags, lanes: int, x: Any, *, shape: Any, broadcast_dimensions: Any, **__: Any
) -> Any:
    return lax.broadcast_in_dim(x, (*shape, lanes), (*broadcast_dimensions, len(shape)))


def _reshape(_: Flags, lanes: int, x: Any, *, new_sizes: Any, dimensions: Any, **__: Any) -> Any:
    return None if dimensions else lax.reshape(x, (*new_sizes, lanes))


def _transpose(_: Flags, lanes: int, x: Any, *, permutation: Any) -> Any:
    return lax.transpose(x, (*permutation, len(permutation)))


def _dynamic_slice(given: Flags, lanes: int, x: Any, *starts: Any, slice_sizes: Any) -> Any:
    if any(given[1:]) or not starts:
        return None
    starts = *starts, jnp.zeros_like(starts[0])
    return lax.dynamic_slice_p.bind(x, *starts, slice_sizes=(*slice_sizes, lanes))


def _dynamic_update(given: Flags, lanes: int, x: Any, new: Any, *starts: Any) -> Any:
    if any(given[2:]) or not starts:
        return None
    x, new = (z if flag else _spread(z, lanes) for z, flag in zip((x, new), given, strict=False))
    return lax.dynamic_update_slice_p.bind(x, new, *starts, jnp.zeros_like(starts[0]))


# Where `vmap` would move the batch axis. A rule returns None for a case that it leaves to `vmap`.
_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reduce_max": functools.partial(_reduce, jnp.maximum),
    "reduce_sum": functools.partial(_reduce, jnp.add),
    "reshape": _reshape,
    "transpose": _transpose,
}
