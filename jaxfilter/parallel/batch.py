"""`jf.batch` and `jf.replicate`: a function over many inputs, in chunks that fit in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxfilter.core.checks import is_traced, random_key, whole_number
from jaxfilter.core.staging import Staged, stage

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
) -> PyTree:
    """`fn` over the leading axis of every array in `xs`, with its results stacked.

    A member that fails numerically gets a status, and harms no other.

    Args:
        fn: A function of one member. It is traced, as under `jax.vmap`.
        xs: An array, or a tuple, dict or other pytree of arrays of one length.
        chunk: How many members to run at once. By default, as many as need about 1 GiB.
        progress: Called with (done, total) after each chunk. `jf.ProgressBar()` draws a bar.
    """
    if isinstance(xs, list):
        raise TypeError(
            "xs is a list, which could be the members or the arguments; stack the members into "
            "an array, or pass the arguments as a tuple"
        )
    xs = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), xs)
    total = _length(xs)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function such as jf.ProgressBar(); got {progress!r}")
    program = stage(fn, jax.tree.map(_member, xs))
    if chunk is None:
        chunk = max(1, _CHUNK_BYTES // max(program.peak_bytes(), 1))
        chunk = min(chunk, -(-total // _PROGRESS_UPDATES)) if progress else chunk
    chunks = -(-total // whole_number("chunk", chunk))
    size = -(-total // chunks)
    if is_traced((xs, program)):
        return lax.map(program, xs, batch_size=size) if chunks > 1 else _mapped(program, xs)
    results = []
    for first in range(0, total, size):
        # The last chunk overlaps the one before, so that all have one shape and one compilation.
        start = min(first, total - size)
        result = _mapped(program, _rows(xs, start, start + size))
        results.append(_rows(result, first - start, size))
        if progress is not None:
            jax.block_until_ready(result)
            progress(start + size, total)
    return results[0] if chunks == 1 else jax.tree.map(lambda *x: jnp.concatenate(x), *results)


def replicate(
    fn: Callable[[PRNGKeyArray], Any],
    n: int,
    *,
    key: PRNGKeyArray,
    chunk: int | None = None,
    progress: Progress | None = None,
) -> PyTree:
    """`batch` over n keys. The i-th is `jax.random.fold_in(key, i)`, whatever `n` and `chunk`."""
    key, n = random_key(key, "replicate"), whole_number("n", n, most=MOST_MEMBERS)
    members = np.arange(n, dtype=np.uint32)
    return batch(lambda i: fn(jax.random.fold_in(key, i)), members, chunk=chunk, progress=progress)


@jax.jit
def _mapped(program: Staged, xs: PyTree) -> PyTree:
    return jax.vmap(program)(xs)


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
