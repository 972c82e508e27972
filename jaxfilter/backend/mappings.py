"""Linux's limit on a process's memory mappings, of which one CPU program can hold thousands.

At the limit XLA aborts the process, however much memory is free.
"""

import gc
from pathlib import Path
from typing import Any

import jax

_LIMIT = Path("/proc/sys/vm/max_map_count")
_USABLE = 0.75  # the rest is for the program about to be compiled

# Those that dropping the programs did not free, and for which none need be dropped again.
_unavoidable = 0


def make_room(loaded: dict[Any, Any]) -> None:
    """Drop JAX's programs and those `loaded`, if another may not fit. They return on demand."""
    global _unavoidable
    try:
        limit, used = int(_LIMIT.read_text()), in_use()
    except (OSError, ValueError):  # not Linux
        return
    if used - _unavoidable <= _USABLE * (limit - _unavoidable):
        return
    loaded.clear()
    jax.clear_caches()
    gc.collect()
    _unavoidable = in_use()


def in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")
