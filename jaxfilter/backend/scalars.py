"""Loops for a GPU, where each operation that cannot be fused is a kernel to launch.

A small step is written out in scalars, so that under `vmap` it is all elementwise, and several
steps are fused. A larger one keeps its arrays, but its small products become sums that fuse.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfilter.backend import calls
from jaxfilter.backend.calls import CALLS, is_literal, nested_programs, scan_counts
from jaxfilter.backend.compat import opened
from jaxfilter.backend.kernels import aligned, summed_products
from jaxfilter.backend.lanes import ELEMENTWISE

# In scalar operations, of a step and of a loop's turn. XLA's time to fuse grows as their cube.
_LARGEST_STEP, _LARGEST_TURN, _MOST_STEPS = 1300, 2400, 32
_SHORT = 4  # a loop of so few turns is always unrolled
_FUSED_TERMS = 8192

Scalars = np.ndarray  # of JAX scalars


def run(*values: Any, jaxpr: Any) -> list[Any]:
    return _evaluate(_on_arrays, jaxpr, list(values), lambda x: x)


def _evaluate(apply: Any, program: Any, values: list[Any], lift: Any) -> list[Any]:
    jaxpr, consts = opened(program), map(lift, getattr(program, "consts", ()))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *values), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [lift(np.asarray(a.val, a.aval.dtype)) if is_literal(a) else known[a] for a in atoms]

    for eqn in jaxpr.eqns:
        inner, given = _called(eqn), read(eqn.invars)
        results = apply(eqn, given) if inner is None else _evaluate(apply, inner, given, lift)
        known |= zip(eqn.outvars, results, strict=True)
    return read(jaxpr.outvars)


def _called(eqn: Any) -> Any:
    if eqn.primitive.name == "with_variant":
        types = (calls.example(var.aval) for var in eqn.invars)
        return jax.make_jaxpr(eqn.params["variant"])(*types)
    is_call = eqn.primitive.name in (*CALLS, "one_kernel")
    return calls.callee(eqn) if is_call else None


def _on_arrays(eqn: Any, arrays: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if name == "scan" and eqn.params["length"]:
        return _scan(eqn, arrays)
    if name == "cond":
        branches = [functools.partial(run, jaxpr=one) for one in eqn.params["branches"]]
        if eqn.params.get("branches_platforms") is None:
            return lax.switch(arrays[0], branches, *arrays[1:])
    if name == "dot_general" and _terms(eqn) <= _FUSED_TERMS:
        return summed_products(*arrays, **eqn.params)
    return calls.bind(eqn, *arrays)


def _terms(eqn: Any) -> int:
    size = max(atom.aval.size for atom in (*eqn.outvars, *eqn.invars))
    if eqn.primitive.name != "dot_general":
        return size
    summed = eqn.params["dimension_numbers"][0][0]
    return eqn.outvars[0].aval.size * math.prod(eqn.invars[0].aval.shape[at] for at in summed)


def _cost(jaxpr: Any) -> float:
    """How many scalar operations it is."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, sum(map(_cost, nested_programs(eqn)))
        is_opaque = any(not jnp.issubdtype(v.aval.dtype, np.generic) for v in eqn.outvars)
        if name == "while" or is_opaque or max((v.aval.size for v in eqn.invars), default=0) > 256:
            return math.inf
        total += inner * eqn.params.get("length", 1) or (name not in _MOVES) * _terms(eqn)
    return total


def _scan(eqn: Any, arrays: list[Any]) -> list[Any]:
    body, length, reverse = (eqn.params[name] for name in ("jaxpr", "length", "reverse"))
    (count, carries), cost = scan_counts(eqn), _cost(opened(body))
    consts, carry, rows = arrays[:count], arrays[count : count + carries], arrays[count + carries :]
    if cost > _LARGEST_STEP:

        def step(carry: list[Any], now: list[Any]) -> Any:
            results = run(*consts, *carry, *now, jaxpr=body)
            return results[:carries], results[carries:]

        carry, outputs = lax.scan(step, carry, rows, length, reverse, length <= _SHORT)
        return carry + outputs

    @jax.jit  # so that it is traced once
    def one_step(*scalars: list[Any]) -> list[list[Any]]:
        given = [
            _shaped(x, v.aval.shape) for x, v in zip(scalars, opened(body).invars, strict=True)
        ]
        return [list(x.flat) for x in _evaluate(_on_scalars, body, given, _split)]

    def turn(steps: int, packed: list[Array], now: list[Any]) -> Any:
        shared, rows = [list(_split(x).flat) for x in consts], list(map(_split, now))
        outputs: list[Any] = []
        carry = _unpacked(packed, carried)
        for at in range(steps)[:: -1 if reverse else 1]:
            results = one_step(*shared, *carry, *(list(x[at : at + 1].flat) for x in rows))
            carry = results[:carries]
            outputs.insert(0 if reverse else len(outputs), results[carries:])
        # Fused into the packing, each result would repeat all the steps before it.
        carry, outputs = lax.optimization_barrier((carry, outputs))
        return _packed([carry], carried), _packed(outputs, kept)

    types = [var.aval for var in opened(body).outvars]
    carried, kept = types[:carries], types[carries:]
    wanted = length if length <= _SHORT else max(math.isqrt(length), length // 16)
    fused = min(wanted, _MOST_STEPS, int(_LARGEST_TURN // max(cost, 1)))
    spans = [(0, length - length % fused, fused), (length - length % fused, length, 1)]
    carry = _packed([[list(_split(x).flat) for x in carry]], carried)
    parts: list[Any] = []
    for start, stop, steps in [span for span in spans if span[0] < span[1]][
        :: -1 if reverse else 1
    ]:
        turns = (stop - start) // steps
        blocks = [x[start:stop].reshape(turns, steps, *x.shape[1:]) for x in rows]
        carry, packed = lax.scan(functools.partial(turn, steps), carry, blocks, turns, reverse)
        parts.insert(0 if reverse else len(parts), [x.reshape(stop - start, -1) for x in packed])
    whole = [jnp.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    return _arrays(carry, carried) + _arrays(whole, kept)


# A loop's scalars travel as one vector for each type, since each array costs a kernel to write.


def _by_type(types: list[Any]) -> list[list[int]]:
    kinds = dict.fromkeys(one.dtype for one in types if one.size)
    return [[at for at, one in enumerate(types) if one.dtype == kind] for kind in kinds]


def _packed(steps: list[list[list[Any]]], types: list[Any]) -> list[Array]:
    return [
        jnp.stack([x for one in steps for at in ats for x in one[at]]) for ats in _by_type(types)
    ]


def _arrays(packed: list[Array], types: list[Any]) -> list[Array]:
    leading = packed[0].shape[:-1] if packed else ()
    found = [jnp.zeros((*leading, *one.shape), one.dtype) for one in types]
    for places, vector in zip(_by_type(types), packed, strict=True):
        ends = np.cumsum([types[at].size for at in places])
        for at, x in zip(places, jnp.split(vector, ends, -1), strict=False):
            found[at] = x.reshape(found[at].shape)
    return found


def _unpacked(packed: list[Array], types: list[Any]) -> list[list[Any]]:
    found: list[list[Any]] = [[] for _ in types]
    for places, vector in zip(_by_type(types), packed, strict=True):
        scalars = iter(jnp.unstack(vector))
        for at in places:
            found[at] = list(itertools.islice(scalars, types[at].size))
    return found


def _on_scalars(eqn: Any, given: list[Scalars]) -> list[Scalars]:
    name, params = eqn.primitive.name, eqn.params
    if name in _MOVES:
        moved = _MOVES[name](*given, **params)
        return moved if eqn.primitive.multiple_results else [moved]
    if name in ELEMENTWISE or name in _ALSO_ELEMENTWISE:
        return [_each(lambda *x: calls.bind(eqn, *x)[0], *given)]
    if name in _REDUCTIONS and given[0].size:
        return [_reduced(_REDUCTIONS[name], given[0], params["axes"])]
    if name == "dot_general" and _terms(eqn):
        a, b, axes = aligned(np, given[0], given[1], params["dimension_numbers"])
        return [_reduced(jnp.add, _each(jnp.multiply, a, b), axes)]
    if name == "iota":
        return [_split(np.indices(params["shape"], params["dtype"])[params["dimension"]])]
    if name == "argmax":
        x = np.moveaxis(given[0], params["axes"][0], 0)
        first_largest = functools.partial(_argmax, params["index_dtype"])
        return [_each(first_largest, *(x[at, ...] for at in range(len(x))))]
    if name == "dynamic_slice":
        return [_dynamic_slice(*given, **params)]
    if name == "scan" and params["length"]:
        count, carries = scan_counts(eqn)
        outputs: list[Any] = []
        consts, carry = given[:count], given[count : count + carries]
        for at in range(params["length"])[:: -1 if params["reverse"] else 1]:
            now = [x[at, ...] for x in given[count + carries :]]
            results = _evaluate(_on_scalars, params["jaxpr"], [*consts, *carry, *now], _split)
            carry = results[:carries]
            outputs.insert(0 if params["reverse"] else len(outputs), results[carries:])
        return carry + [np.stack(x) for x in zip(*outputs, strict=True)]
    if name == "cond" and params.get("branches_platforms") is None:  # every side is run
        sides = (_evaluate(_on_scalars, one, given[1:], _split) for one in params["branches"])
        return [_each(lax.select_n, given[0], *cases) for cases in zip(*sides, strict=True)]
    arrays = [_whole(x, var.aval) for x, var in zip(given, eqn.invars, strict=True)]
    return list(map(_split, calls.bind(eqn, *arrays)))


def _shaped(scalars: Any, shape: tuple[int, ...]) -> Scalars:
    return np.fromiter(scalars, object, math.prod(shape)).reshape(shape)


def _split(x: Any) -> Scalars:
    flat = x.ravel() if isinstance(x, np.ndarray) else jnp.unstack(jnp.ravel(x)) if x.size else ()
    return _shaped(flat, x.shape)


def _whole(x: Scalars, aval: Any) -> Array:
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.size else jnp.zeros(x.shape, aval.dtype)


def _each(function: Callable[..., Any], *given: Scalars) -> Scalars:
    given = np.broadcast_arrays(*given)
    return _shaped(map(function, *(x.flat for x in given)), given[0].shape)


def _reduced(function: Any, x: Scalars, axes: Any) -> Scalars:
    x = np.moveaxis(x, axes, range(len(axes)))
    terms = x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])
    parts = (terms[at, ...] for at in range(len(terms)))
    return _each(lambda *scalars: functools.reduce(function, scalars), *parts)


def _argmax(dtype: Any, best: Any, *rest: Any) -> Any:
    found = jnp.zeros((), dtype)
    for at, x in enumerate(rest, 1):
        found = jnp.where((x > best) | (jnp.isnan(x) & ~jnp.isnan(best)), at, found)
        best = jnp.maximum(best, x)
    return found


def _dynamic_slice(x: Scalars, *starts: Scalars, slice_sizes: Any) -> Scalars:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        cases = [x.take(range(at, at + size), axis) for at in range(x.shape[axis] - size + 1)]
        chosen = jnp.minimum(jnp.maximum(start.item(), 0), len(cases) - 1).astype(jnp.int32)
        x = _each(functools.partial(lax.select_n, chosen), *cases) if cases[1:] else x
    return x


def _broadcast(x: Scalars, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Scalars:
    new = [at for at in range(len(shape)) if at not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: Scalars, *, start_indices: Any, limit_indices: Any, strides: Any) -> Scalars:
    where: Any = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return x[where]


_ALSO_ELEMENTWISE = {"any_in_batch", "clamp", "expm1", "log1p", "pow", "tan", "tanh"}
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.logical_and,
    "reduce_or": jnp.logical_or,
}
# These only rearrange scalars, so they cost nothing.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *x, axis: np.stack(x, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [y.squeeze(axis) for y in np.split(x, x.shape[axis], axis)],
}
