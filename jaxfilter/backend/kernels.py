"""A small loop as one piece of machine code, on the CPU.

jaxlib 0.10 dispatches each operation of a loop by itself unless the loop is tiny, which costs ten
times the arithmetic of a small filter. Later releases do so if a step calls a library, or has
operations that could run side by side. This module asks for one kernel with the attribute that XLA
uses itself. 0.10 aborts if such a call needs its runtime, so only what is listed here is let in.
That is decided on lowering, when `vmap` has given the arrays their final sizes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax

from jaxfilter.backend import blocks, calls, compat
from jaxfilter.backend.compat import opened, trick
from jaxfilter.backend.derivatives import jvp_of_moving

OLD_JAXLIB = jaxlib.__version__.startswith("0.10.")

# XLA hands a sum of this many numbers to a library.
TOO_LARGE = 4096
# Past this many numbers, an operation is long enough to hide its dispatch, and runs faster apart.
_WIDEST = 600
# A step whose operations make no more numbers than this gains nothing by being a kernel itself.
_TINY = 32
# XLA makes a longer sum into a sliding window, which it runs one number at a time.
_LONGEST_SUM, _MOST_PIECES = 32, 4
_ARITHMETIC = set(
    """abs add add_any and any_in_batch argmax bitcast_convert_type clamp concatenate
    convert_element_type copy cos div dot_general dynamic_slice eq exp expm1 gather ge gt
    integer_pow iota is_finite le log log1p lt max min mul ne neg not optimization_barrier or
    pad platform_index reduce_and reduce_max reduce_min reduce_or reduce_sum rem rev rsqrt
    select_n series_log
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt
    square stack stop_gradient sub tanh tile unstack
    xor""".split()  # noqa: SIM905
)
# These may be of any size, as they only pass an array on, or write one row of it.
_PASSING = set(
    """broadcast_in_dim closed_call cond custom_jvp_call dynamic_update_slice jit
    one_kernel remat2 reshape scan squeeze transpose unrolled while
    with_variant""".split()  # noqa: SIM905
)
_TYPES = {"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"}


@trick(plain=compat.call, usable=compat.set_xla_metadata)
def as_one_kernel(function: Callable[..., Any], *arguments: Any, widest: float = _WIDEST) -> Any:
    """`function(*arguments)`. An operation may make up to `widest` numbers."""
    return calls.through(functools.partial(_KERNEL.bind, widest=widest), function, *arguments)


def run_whole(*values: Any, jaxpr: Any, **_: Any) -> list[Any]:
    """A program with the work around its loops, which XLA would hand from thread to thread."""
    return as_one_kernel(functools.partial(calls.run, jaxpr=jaxpr), *values, widest=math.inf)


def is_small(jaxpr: Any, widest: float = _WIDEST) -> bool:
    """Whether a loop over this program can be one kernel, and gains by it."""
    return all(_is_allowed(eqn, widest) for eqn in calls.operations(jaxpr))


def _run_marked(*values: Any, jaxpr: Any, widest: float) -> list[Any]:
    if not is_small(jaxpr, widest):
        return calls.run(*values, jaxpr=jaxpr)
    return _marked(*values, jaxpr=_self_contained(jaxpr))


def _marked(*values: Any, jaxpr: Any) -> list[Any]:
    if not any(x.size for x in values):
        return calls.run(*values, jaxpr=jaxpr)

    @jax.jit
    def kernel(*filled: Any) -> Any:
        given = iter(filled)
        inputs = (next(given) if x.size else jnp.zeros(x.shape, x.dtype) for x in values)
        # XLA also aborts on an argument that has no use, so an entry of each is returned.
        uses = [~x[(0,) * x.ndim].astype(bool) for x in filled]
        return calls.run(*inputs, jaxpr=jaxpr), uses

    # The barriers keep XLA from folding an argument in, and from dropping its use.
    results, uses = kernel(*lax.optimization_barrier([x for x in values if x.size]))
    # This marks the call that made `uses`.
    compat.set_xla_metadata(uses[0], xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((results, uses))[0]


def _is_allowed(eqn: Any, widest: float) -> bool:
    name, atoms = eqn.primitive.name, (*eqn.invars, *eqn.outvars)
    if any(str(getattr(atom.aval, "dtype", None)) not in _TYPES for atom in atoms):
        return False
    if name in _PASSING:
        return True
    sizes = [atom.aval.size for atom in (eqn.outvars if name.endswith("slice") else atoms)]
    if any(var.aval.size > widest for var in eqn.outvars):
        return False
    if name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        lengths = [eqn.invars[0].aval.shape[axis] for axis in summed]
        pieces = _pieces(sizes[-1], lengths)
        sizes.append(sizes[-1] * -(-math.prod(lengths) // pieces))
    return name in _ARITHMETIC and max(sizes, default=0) < TOO_LARGE


def _self_contained(value: Any) -> Any:
    """A program with its matrix products written out, and with no `one_kernel` inside it.

    After jaxlib 0.10, a loop's step is marked as a kernel if it gains by that, and so is each block
    of a long loop.
    """
    if type(value) is tuple:
        return tuple(map(_self_contained, value))
    if not hasattr(value, "eqns"):
        return value
    if opened(value) is not value:
        return value.replace(jaxpr=_self_contained(opened(value)))

    def rewritten(eqn: Any) -> Any:
        params = {name: _self_contained(param) for name, param in eqn.params.items()}
        if eqn.primitive.name == "scan" and not OLD_JAXLIB:
            if _gains_alone(eqn.params["jaxpr"]):
                # XLA then sees a step as one operation, with none to run beside it.
                step = functools.partial(_marked, jaxpr=opened(params["jaxpr"]))
                params["jaxpr"] = jax.make_jaxpr(step)(*params["jaxpr"].in_avals)
            if rows := blocks.rows_at_once(eqn):
                kept = {name: params[name] for name in ("jaxpr", "length", "reverse")}
                kept |= {"counts": calls.scan_counts(eqn), "rows": rows}
                return eqn.replace(primitive=_IN_BLOCKS, params=kept)
        return eqn.replace(primitive=_INSIDE.get(eqn.primitive.name, eqn.primitive), params=params)

    return value.replace(eqns=list(map(rewritten, value.eqns)))


def _gains_alone(step: Any) -> bool:
    """Whether a loop's step is quicker as a kernel of its own. One with a branch is far slower."""
    has_branch = any(eqn.primitive.name == "cond" for eqn in calls.operations(step))
    return not (has_branch or is_small(step, _TINY))


def summed_products(a: Any, b: Any, *, dimension_numbers: Any, **params: Any) -> list[Any]:
    a, b, axes = aligned(jnp, a, b, dimension_numbers)
    dtype = params["preferred_element_type"] or a.dtype
    return _summed(a.astype(dtype) * b.astype(dtype), axes=axes)


def _pieces(results: int, lengths: list[int]) -> int:
    """In how many parts to take sums of these lengths, so that each uses vectors and no library."""
    longest = min(_LONGEST_SUM, (TOO_LARGE - 1) // max(results, 1))
    pieces = -(-lengths[0] // longest) if len(lengths) == 1 and longest else 1
    return pieces if 1 < pieces <= _MOST_PIECES else 1


def _summed(x: Any, *, axes: tuple[int, ...], **_: Any) -> list[Any]:
    lengths = [x.shape[axis] for axis in axes]
    pieces = _pieces(x.size // max(math.prod(lengths), 1), lengths)
    parts = jnp.array_split(x, pieces, axes[0]) if pieces > 1 else [x]
    return [functools.reduce(jnp.add, (lax.reduce_sum(part, axes) for part in parts))]


def aligned(xp: Any, a: Any, b: Any, dimension_numbers: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """The factors of a matrix product, so that they broadcast, and the axes to sum over."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    shared, summed = len(a_batch), len(a_summed)
    a = xp.moveaxis(a, (*a_batch, *a_summed), (*range(shared), *range(-summed, 0)))
    b = xp.moveaxis(b, (*b_batch, *b_summed), range(shared + summed))
    first = a.ndim - summed
    a = xp.expand_dims(a, tuple(range(a.ndim, first + b.ndim - shared)))
    return a, xp.expand_dims(b, tuple(range(shared, first))), tuple(range(first, first + summed))


def _primitive(name: str, run: Callable[..., Any], **rules: Any) -> Any:
    def types(*avals: Any, **params: Any) -> Any:
        return jax.make_jaxpr(functools.partial(run, **params))(*avals).out_avals

    return calls.primitive(name, run, types, **rules)


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, widest: float) -> Any:
    if not is_small(jaxpr, widest):
        return jvp_of_moving(functools.partial(calls.run, jaxpr=jaxpr), primals, tangents)
    call = functools.partial(as_one_kernel, widest=widest)
    return calls.differentiated(jaxpr, primals, tangents, call, call)


def _transposed(cotangents: Any, *values: Any, jaxpr: Any, widest: float) -> Any:
    call = functools.partial(as_one_kernel, widest=widest)
    return calls.transposed(jaxpr, cotangents, values, call)


def _batched(values: Any, axes: Any, *, jaxpr: Any, widest: float) -> Any:
    call = functools.partial(as_one_kernel, widest=widest)
    return shared_where_possible(functools.partial(calls.run, jaxpr=jaxpr), values, axes, call)


def shared_where_possible(function: Any, values: Any, axes: Any, call: Any = compat.call) -> Any:
    """A batching rule. Each result keeps its batch axis where it is, and a shared one gets none."""
    found: list[int | None] = []

    def member(*values: Any) -> Any:
        # With the arguments among them, some of these are sure to be batched.
        results = function(*values)
        return _UNBATCH.bind(*results, *values, record=found.extend)[: len(results)]

    results = call(jax.vmap(member, tuple(axes), None), *values)
    return results, found[: len(results)]


def _unbatch(values: Any, axes: Any, *, record: Callable[[Any], None]) -> Any:
    record(axes)
    return values, [None] * len(values)


_KERNEL = calls.primitive(
    "one_kernel",
    calls.run,
    cpu=_run_marked,
    primitive_jvps=_jvp,
    primitive_transposes=_transposed,
    primitive_batchers=_batched,
    dce_rules=calls.pruned,
)
_UNBATCH = _primitive("unbatch", lambda *x, record: x, primitive_batchers=_unbatch)
_IN_BLOCKS = _primitive(
    "in_blocks", functools.partial(blocks.scan, call=functools.partial(calls.through, _marked))
)
_INSIDE = {
    "one_kernel": _primitive("inlined", calls.run),
    "dot_general": _primitive("summed_products", summed_products),
    "reduce_sum": _primitive("summed", _summed),
}
