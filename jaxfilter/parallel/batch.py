"""`jf.batch` and `jf.replicate`: a function over many inputs, in chunks that fit in memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxfilter.backend.batching import is_tracing
from jaxfilter.backend.grouping import side_by_side
from jaxfilter.backend.sharding import has_mesh
from jaxfilter.backend.staging import stage
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import default_float, host_array, random_key, whole_number
from jaxfilter.parallel.placement import Placement, mapped, on_host
from jaxfilter.parallel.resuming import Store

Progress = Callable[[int, int], None]

MOST_MEMBERS = 2**31 - 1
_CHUNK_BYTES = 2**30
_PROGRESS_UPDATES = 10


def batch(
    fn: Callable[[Any], Any],
    xs: PyTree,
    *,
    chunk: int | None = None,
    progress: Progress | None = None,
    devices: Sequence[Any] | None = None,
) -> PyTree:
    """`fn` over the leading axis of every array in `xs`, with its results stacked.

    A member that fails numerically gets a status, and harms no other.

    Args:
        fn: A function of one member. It is traced, as under `jax.vmap`.
        xs: An array, or a tuple, dict or other pytree of arrays of one length.
        chunk: How many members to run at once. By default, work in progress needs about 1 GiB on a
            CPU, and half of the free memory on an accelerator.
        progress: Called with (done, total) after each chunk. `jf.ProgressBar()` draws a bar.
        devices: Those to share each chunk among. The default is all, those of other processes
            too, and every process must then make the same call. Each gets the whole result.

    Returns:
        What `fn` returns, with a first axis for the members.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jf.batch(lambda y: jf.log_likelihood(model, y), np.ones((4, 3))).shape
        (4,)
    """
    return resumable_batch(fn, xs, chunk, progress, devices, None)


def resumable_batch(
    fn: Callable[[Any], Any],
    xs: PyTree,
    chunk: int | None,
    progress: Progress | None,
    devices: Sequence[Any] | None,
    store: Store | None,
) -> PyTree:
    """`batch`, which keeps each finished chunk in `store` and skips those that it finds there."""
    if isinstance(xs, list):
        raise TypeError(
            "xs is a list, which could be the members or the arguments; stack the members into "
            "an array, or pass the arguments as a tuple"
        )
    xs = jax.tree.map(_as_array, xs)
    total = _length(xs)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function such as jf.ProgressBar(); got {progress!r}")
    if has_mesh(xs) and is_tracing(xs):  # the layout is the user's
        return jax.vmap(fn)(xs)
    program = stage(fn, jax.tree.map(_member, xs))
    traced = is_traced((xs, program))
    if has_mesh((xs, program)) and not traced:
        with jax.set_mesh(None):
            xs, program = jax.tree.map(on_host, (xs, program))
            result = resumable_batch(program, xs, chunk, progress, devices, store)
        return jax.device_put(result, jax.P()) if has_mesh(()) else result
    place = Placement(None if traced else devices, traced)
    group = side_by_side(program) if place.on_host else None
    in_turn = group == 1
    if chunk is None:
        fits = max(
            1, (place.free_bytes or _CHUNK_BYTES) // place.workers // max(program.peak_bytes(), 1)
        )
        # Only a CPU loses nothing by smaller chunks.
        parts = _PROGRESS_UPDATES if progress and place.on_host else place.workers
        chunk = min(fits * place.shards, -(-total // parts))
        chunk = min(chunk, group) if group and not in_turn else chunk
    chunks = -(-total // whole_number("chunk", chunk))
    size = -(-total // chunks)
    if traced:
        return lax.map(program, xs, batch_size=size) if chunks > 1 else mapped(program, xs)

    if place.on_host:  # where a slice of a NumPy array costs nothing
        xs = jax.tree.map(lambda x: np.asarray(x) if isinstance(x.dtype, np.dtype) else x, xs)
    # The last chunk overlaps the one before, so that all have one shape and one compilation.
    spans = [(min(first, total - size), first) for first in range(0, total, size)]
    run_chunk = place.compiled(program, _rows(xs, 0, size), store, in_turn)
    double = default_float() == np.float64

    def run(span: tuple[int, int]) -> PyTree:
        start, first = span
        with jax.enable_x64(double):  # the caller's setting may hold for its own thread only
            result = run_chunk(_rows(xs, start, start + size))
            return jax.block_until_ready(_rows(result, first - start, size))

    results, pool = [], ThreadPoolExecutor(place.workers)
    try:
        for (start, _), result in zip(spans, pool.map(run, spans), strict=True):
            results.append(result)
            if progress is not None:
                progress(start + size, total)
    finally:
        pool.shutdown(cancel_futures=True)
    return _joined(results)


def replicate(
    fn: Callable[[PRNGKeyArray], Any],
    n: int,
    *,
    key: PRNGKeyArray,
    chunk: int | None = None,
    progress: Progress | None = None,
    devices: Sequence[Any] | None = None,
) -> PyTree:
    """`batch` over n keys. The i-th is `jax.random.fold_in(key, i)`, whatever `n` and `chunk`.

    Args:
        fn: A function of one key.
        n: How many replications.
        key: A JAX random key.
        chunk, progress, devices: As for `jf.batch`.

    Returns:
        What `fn` returns, with a first axis for the replications.

    Example:
        >>> jf.replicate(jax.random.normal, 5, key=jax.random.key(0)).shape
        (5,)
    """
    key, n = random_key(key, "replicate"), whole_number("n", n, most=MOST_MEMBERS)
    if jax.random.key_impl(key) != "threefry2x32":  # the others draw a batch from its first key
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")
    members = np.arange(n, dtype=np.uint32)
    return resumable_batch(
        lambda i: fn(jax.random.fold_in(key, i)), members, chunk, progress, devices, None
    )


def _joined(results: list[PyTree]) -> PyTree:
    while len(results) > 1:  # in groups, since a program with thousands of inputs compiles slowly
        results = [_concatenated(results[at : at + 64]) for at in range(0, len(results), 64)]
    return results[0]


@jax.jit
def _concatenated(results: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


def _as_array(x: Any) -> Any:
    """Plain arrays are not copied, and keep their type."""
    if isinstance(x, np.ma.MaskedArray) and not np.ma.is_masked(x):
        return x.data
    return x if isinstance(x, jax.Array) or type(x) is np.ndarray else host_array(x)


def _member(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype, True))


def _rows(tree: PyTree, start: int, stop: int) -> PyTree:
    return jax.tree.map(lambda x: x if stop - start == len(x) else x[start:stop], tree)


def _length(xs: PyTree) -> int:
    shapes = [x.shape for x in jax.tree.leaves(xs)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"xs must hold arrays that share a non-empty leading axis; got shapes {shapes[:8]}"
        )
    return shapes[0][0]
