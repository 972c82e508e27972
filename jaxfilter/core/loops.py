"""The loops over time that every method runs on.

A step is `(carry, inputs, t) -> (carry, output)`. `inputs` is any pytree; the step sees each
`PerRow` in it replaced by row t. Steps must take every array through `inputs`, not by closure.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxfilter.core import tape
from jaxfilter.core.derivatives import batch_first, jvp_of_moving, rebuilt
from jaxfilter.core.kernels import as_one_kernel
from jaxfilter.core.lifting import lifted, settled_flags
from jaxfilter.core.pytree import Module

Step = Callable[[Any, Any, Int[Array, ""]], tuple[Any, Any]]

# What a forward pass may keep for its backward pass, for one series, before it recomputes.
_RECORD_BYTES = 2**27


class PerRow(Module):
    """Marks arrays whose first axis is time."""

    rows: PyTree


class Phases(NamedTuple):
    """Run `first` while `stay(carry, inputs)` holds, and `second` from then on.

    `second` may return None for an output of `first`, which is then 0 in its rows.
    """

    first: Step
    second: Step
    stay: Callable[[Any, Any], Bool[Array, ""]]


def map_rows(function: Callable[[Array], Array], inputs: PyTree) -> PyTree:
    """Apply `function` to each array that varies in time."""
    return _map_marked(lambda node: PerRow(jax.tree.map(function, node.rows)), inputs)


def at_row(inputs: PyTree, t: ArrayLike) -> PyTree:
    def pick(rows: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)

    return _map_marked(lambda node: jax.tree.map(pick, node.rows), inputs)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flag`; under `vmap`, whether any member has it. A branch on this runs one side only."""
    return flag


@any_in_batch.def_vmap
def _any_over_members(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flag, 0)), False


def scan(
    step: Step | Phases,
    carry: PyTree,
    inputs: PyTree,
    length: int,
    *,
    start: ArrayLike = 0,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run `step` on rows `start` to `start + length - 1`, and stack its outputs."""
    inputs = map_rows(lambda rows: lax.dynamic_slice_in_dim(rows, start, length), inputs)
    loop: Any = _two_loops if isinstance(step, Phases) else _one_loop
    return loop(step, length, reverse, carry, inputs, jnp.int32(start))


def reader(inputs: PyTree) -> Callable[[Array], PyTree]:
    """`at_row` for a `while_loop`. It has no derivative."""
    tapes = map_rows(tape.wind, inputs)
    return lambda t: _map_marked(lambda n: jax.tree.map(lambda x: tape.read(x, t), n.rows), tapes)


def while_loop(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: PyTree) -> PyTree:
    return as_one_kernel(partial(lax.while_loop, going, body), carry)


def checkpointed_scan(step: Step | Phases, carry: PyTree, inputs: PyTree, length: int) -> PyTree:
    """The last carry of `scan`. Its gradient stores about 2√`length` carries, and runs it twice."""

    def over(rows: int) -> Callable[[Any, Array], tuple[Any, None]]:
        return jax.checkpoint(lambda c, start: (scan(step, c, inputs, rows, start=start)[0], None))

    size = math.isqrt(length)
    carry = lax.scan(over(size), carry, size * jnp.arange(length // size))[0]
    rest = length % size
    return over(rest)(carry, jnp.array(length - rest))[0] if rest else carry


def padded_like(full: PyTree, some: PyTree, rows: int) -> PyTree:
    """The stacked outputs `some` of a second phase, with zeros for those only the first has."""
    zeros = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), full)
    return _overlay(lambda _, new: new, zeros, some)


def one_row(step: Step | Phases, carry: PyTree, inputs: PyTree, t: Array) -> tuple[PyTree, PyTree]:
    """Run `step` once, on inputs that are already those of row t."""
    if not isinstance(step, Phases):
        return step(carry, inputs, t)
    blank = _blank_outputs(step, carry, inputs, t)

    def padded(phase: Step) -> tuple[PyTree, PyTree]:
        after, output = phase(carry, inputs, t)
        return after, _overlay(lambda zeros, new: new, blank, output)

    branches = [partial(padded, phase) for phase in (step.first, step.second)]
    return lax.cond(step.stay(carry, inputs), *branches)


def there_and_back(
    forward: Step | Phases,
    turn: Callable[[Any], Any],
    backward: Step | Phases,
    carry: PyTree,
    inputs: PyTree,
    length: int,
    checkpoint: bool = False,
) -> tuple[PyTree, PyTree, PyTree]:
    """Scan forward, then back with `(inputs, the forward output of that row)` as inputs.

    `turn` makes the backward carry from the last forward one. Returns both final carries and the
    backward outputs. Long records are recomputed block by block, so that memory stays bounded.
    """

    def back_over(back: Any, records: Any, start: ArrayLike, rows: int) -> tuple[PyTree, PyTree]:
        block = map_rows(lambda array: lax.dynamic_slice_in_dim(array, start, rows), inputs)
        return scan(backward, back, (block, PerRow(records)), rows, reverse=True)

    widest = forward.first if isinstance(forward, Phases) else forward
    record = jax.eval_shape(widest, carry, at_row(inputs, 0), jnp.int32(0))[1]
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(record))
    size = max(0 if checkpoint else _RECORD_BYTES // row_bytes, math.isqrt(length))
    blocks = (length - 1) // size
    starts = size * jnp.arange(blocks)

    def skim(before: Any, start: Array) -> tuple[PyTree, PyTree]:
        def unrecorded(step: Step) -> Step:
            return lambda *row: (step(*row)[0], None)

        return scan(map_steps(unrecorded, forward), before, inputs, size, start=start)[0], before

    def revisit(back: Any, block: tuple[Any, Array]) -> tuple[PyTree, PyTree]:
        before, start = block
        return back_over(back, scan(forward, before, inputs, size, start=start)[1], start, size)

    if blocks:
        carry, checkpoints = lax.scan(skim, carry, starts)
    done = blocks * size
    carry, records = scan(forward, carry, inputs, length - done, start=done)
    back, outputs = back_over(turn(carry), records, done, length - done)
    if blocks:
        back, earlier = lax.scan(revisit, back, (checkpoints, starts), reverse=True)
        outputs = jax.tree.map(
            lambda a, b: jnp.concatenate([lax.collapse(a, 0, 2), b]), earlier, outputs
        )
    return carry, back, outputs


def map_steps(wrap: Callable[[Step], Step], step: Step | Phases) -> Step | Phases:
    """Wrap a step, or both steps of two phases."""
    if isinstance(step, Phases):
        return Phases(wrap(step.first), wrap(step.second), step.stay)
    return wrap(step)


def _one_loop(
    step: Step, length: int, reverse: bool, carry: PyTree, inputs: PyTree, start: Array
) -> tuple[PyTree, PyTree]:
    nodes, structure = jax.tree.flatten(inputs, is_leaf=_is_marked)
    varying = {at: node.rows for at, node in enumerate(nodes) if _is_marked(node)}

    def body(carry: PyTree, row: tuple[dict[int, Any], Array]) -> tuple[PyTree, PyTree]:
        values, t = row
        return step(carry, rebuilt(structure, nodes, values), t)

    times = start + jnp.arange(length, dtype=start.dtype)
    return as_one_kernel(partial(lax.scan, body, reverse=reverse), carry, (varying, times))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _two_loops(
    phases: Phases, length: int, reverse: bool, carry: PyTree, inputs: PyTree, start: Array
) -> tuple[PyTree, PyTree]:
    # Batching traces each step several times.
    steps = Phases(*(jax.jit(part, inline=True) for part in phases))
    return batch_first(_in_phases(steps, length, reverse, carry, inputs, start))


def _in_phases(phases: Phases, length: int, reverse: bool, *arrays: Any) -> tuple[PyTree, PyTree]:
    """Each phase as a loop of its own, so that the second pays nothing for the first."""

    def row(done: Array) -> Array:
        return length - 1 - done if reverse else done

    @jax.custom_batching.custom_vmap
    def run(carry: PyTree, inputs: PyTree, start: Array) -> tuple[PyTree, PyTree]:
        def advance(step: Step, state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            (done, carry, written), t = state, row(state[0])
            carry, output = step(carry, at_row(inputs, t), start + t)
            return done + 1, carry, _overlay(partial(_with_row, t), written, output)

        def in_first(state: tuple[Array, Any, Any]) -> Array:
            done, carry, _ = state
            return (done < length) & phases.stay(carry, at_row(inputs, row(done)))

        blank = _blank_outputs(phases, carry, at_row(inputs, 0), start)
        blank = jax.tree.map(lambda zeros: jnp.broadcast_to(zeros, (length, *zeros.shape)), blank)
        state = while_loop(in_first, partial(advance, phases.first), (jnp.int32(0), carry, blank))
        return while_loop(lambda s: s[0] < length, partial(advance, phases.second), state)[1:]

    @run.def_vmap
    def run_batch(size: int, flags: Any, carry: PyTree, inputs: PyTree, start: Array) -> Any:
        """JAX would put the batch axis before time, and a scattered row is four times slower."""
        inputs = _map_marked_pairs(_swapped, inputs, flags[1])
        row_flags = _map_marked(lambda node: node.rows, flags[1])
        now = jax.eval_shape(at_row, inputs, start)
        member = jax.tree.map(_member, (carry, now, start), (flags[0], row_flags, False))
        kept, (early, late) = settled_flags(phases[:2], size, member, (flags[0], row_flags, False))
        rows = _overlay(operator.or_, early, late)
        late = jax.tree.map(lambda a, b: a if a is None else b, late, rows, is_leaf=_is_none)
        whole = Phases(
            lifted(phases.first, size, (kept, row_flags, False), (kept, rows)),
            lifted(phases.second, size, (kept, row_flags, False), (kept, late)),
            lifted(phases.stay, size, (kept, row_flags), False),
        )
        carry = lifted(lambda carry: carry, size, (flags[0],), kept)(carry)
        carry, written = _in_phases(whole, length, reverse, carry, inputs, start)
        return (carry, jax.tree.map(_swapped, written, rows)), (kept, rows)

    return run(*arrays)


def _with_row(t: Array, rows: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)


def _swapped(array: Array, is_batched: bool) -> Array:
    return array.swapaxes(0, 1) if is_batched else array


def _member(array: Any, is_batched: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[is_batched:], array.dtype, weak_type=array.weak_type)


def _map_marked_pairs(function: Callable[..., Array], inputs: PyTree, flags: PyTree) -> PyTree:
    def on_rows(node: Any, flag: Any) -> Any:
        return jax.tree.map(function, node, flag) if _is_marked(node) else node

    return jax.tree.map(on_rows, inputs, flags, is_leaf=_is_marked)


@partial(_two_loops.defjvp, symbolic_zeros=True)
def _two_loops_jvp(
    phases: Phases, length: int, reverse: bool, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    # A loop of unknown length has no reverse derivative, but a scan that branches in each row has.
    step = jax.checkpoint(partial(one_row, phases), prevent_cse=False)
    return jvp_of_moving(
        lambda *arrays: batch_first(_one_loop(step, length, reverse, *arrays)), primals, tangents
    )


def _blank_outputs(phases: Phases, carry: PyTree, inputs: PyTree, t: Array) -> PyTree:
    shapes = jax.eval_shape(phases.first, carry, inputs, t)[1]
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _overlay(combine: Callable[[Array, Array], Array], full: PyTree, some: PyTree) -> PyTree:
    def merge(new: Array | None, old: Any) -> Any:
        return old if new is None else combine(old, new)

    return jax.tree.map(merge, some, full, is_leaf=_is_none)


def _map_marked(function: Callable[[PerRow], Any], inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda n: function(n) if _is_marked(n) else n, inputs, is_leaf=_is_marked)


def _is_marked(node: Any) -> bool:
    return isinstance(node, PerRow)


def _is_none(node: Any) -> bool:
    return node is None
