"""Skipping the chunks that an earlier run finished.

A chunk is named by a hash of its program and of every number that goes in, so none is ever stale.
"""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfilter.backend import compat


class Store(Protocol):
    def load(self, name: str) -> list[np.ndarray] | None: ...

    def save(self, name: str, arrays: list[np.ndarray]) -> None: ...


def resuming(
    run: Callable[[PyTree], PyTree], store: Store, lowered: Any, program: PyTree
) -> Callable[[PyTree], PyTree]:
    common = _including(hashlib.sha256(f"{jax.__version__} {lowered.as_text()}".encode()), program)

    def run_unless_saved(xs: PyTree) -> PyTree:
        name = _including(common.copy(), xs).hexdigest()
        saved = store.load(name)
        # A process that skipped a chunk alone would leave the others waiting for it.
        if jax.process_count() > 1:
            agree = compat.process_allgather
            saved = saved if agree and agree(saved is not None).all() else None
        if saved is not None:
            return jax.tree.unflatten(lowered.out_tree, map(jnp.asarray, saved))
        result = run(xs)
        store.save(name, jax.device_get(jax.tree.leaves(result)))
        return result

    return run_unless_saved


def _including(digest: Any, tree: PyTree) -> Any:
    for leaf in jax.tree.leaves(tree):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest
