"""Running one chunk of a batch: on one device, or sharded over devices and processes."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxfilter.backend.staging import Staged
from jaxfilter.parallel.resuming import Store, resuming

_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()


@jax.jit
def mapped(program: Staged, xs: PyTree) -> PyTree:
    return jax.vmap(program)(xs)


@jax.jit
def _in_turn(program: Staged, xs: PyTree) -> PyTree:
    return jax.lax.map(program, xs)


class Placement:
    def __init__(self, devices: Sequence[Any] | None, traced: bool) -> None:
        chosen = [] if traced else jax.devices() if devices is None else devices
        is_list = isinstance(chosen, list | tuple) and all(
            isinstance(d, jax.Device) for d in chosen
        )
        if not traced and not (is_list and chosen):
            raise TypeError(f"devices must be a list such as jax.devices(); got {devices!r}")
        self.shards, self.workers = max(len(chosen), 1), 1
        is_default = devices is None and len(chosen) == 1
        self._mesh = None if traced or is_default else Mesh(np.array(chosen), ("members",))
        reports = [
            device.memory_stats() or {} for device in chosen if device in jax.local_devices()
        ]
        free = [one["bytes_limit"] - one["bytes_in_use"] for one in reports if "bytes_limit" in one]
        # Processes must agree on their chunks, so there a device counts as empty.
        if jax.process_count() > 1:
            free = [one["bytes_limit"] for one in reports if "bytes_limit" in one]
        self.free_bytes = min(free, default=0) // 2
        self.on_host = is_default and chosen[0].platform == "cpu"
        if self.on_host:  # where a scan keeps about one core busy
            has_affinity = hasattr(os, "sched_getaffinity")
            self.workers = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1

    def compiled(
        self, program: Staged, example: PyTree, store: Store | None, in_turn: bool
    ) -> Callable[..., Any]:
        """A function from a chunk like `example` to its results."""
        mesh, size = self._mesh, len(jax.tree.leaves(example)[0])
        numbers = program if mesh is None else _spread(program, mesh, _WHOLE)
        # The last member is repeated until the devices have equal shares.
        members = np.minimum(np.arange(size + -size % self.shards), size - 1)

        def placed(xs: PyTree) -> PyTree:
            if mesh is None:
                return xs
            return _spread(jax.tree.map(lambda x: x[members], xs), mesh, _SPLIT)

        lowered = (_sharded(mesh) if mesh else _in_turn if in_turn else mapped).lower(
            numbers, placed(example)
        )
        compiled = lowered.compile()

        def run(xs: PyTree) -> PyTree:
            result = compiled(numbers, placed(xs))
            return (
                result
                if mesh is None
                else jax.tree.map(lambda x: x.addressable_data(0)[:size], result)
            )

        return run if store is None else resuming(run, store, lowered, program)


def _spread(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Every process holds all of `tree`, and gives each of its own devices their part."""
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
    )


@functools.cache
def _sharded(mesh: Mesh) -> Any:
    """Each device loops over its own share, and waits for no other until the end."""
    apart = jax.shard_map(
        mapped, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return jax.jit(apart, out_shardings=NamedSharding(mesh, _WHOLE))


def on_host(x: Any) -> Any:
    """An array without its layout on a mesh."""
    if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return np.asarray(x)
    data = on_host(jax.random.key_data(x))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
