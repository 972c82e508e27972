"""`jit` for the library's entry points, whose programs `jf.enable_cache` can keep on disk."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxfilter.backend import compat, kernels
from jaxfilter.backend.batching import is_tracing
from jaxfilter.backend.cache import ProgramCache
from jaxfilter.backend.mappings import make_room
from jaxfilter.backend.sharding import has_mesh, on_each_device
from jaxfilter.backend.tracing import full_precision

# The older code generator of jaxlib 0.10 makes programs that compile and load sooner.
QUICK = {"xla_cpu_use_fusion_emitters": False} if kernels.OLD_JAXLIB and not compat.PLAIN else {}


cache: ProgramCache | None = None  # set by `use_cache`


def use_cache(folder: str | None) -> None:
    """Keep programs in `folder`, both whole and by JAX's own cache. None keeps none."""
    global cache
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if compat.reset_cache:
        compat.reset_cache()
    cache = None if folder is None or "://" in folder else ProgramCache(folder, QUICK)


def compiled(settings: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at full precision, anew for each value of its first `settings`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function = full_precision(function)

        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            make_room(cache.loaded if cache else {})  # here, it costs a warm call nothing
            return function(*arguments)

        @functools.wraps(function)
        def shared_out(*arguments: Any) -> Any:
            own = functools.partial(traced, *arguments[:settings])
            return on_each_device(own, *arguments[settings:])

        jitted, on_mesh = (jax.jit(f, static_argnums=range(settings)) for f in (traced, shared_out))
        # Only the outermost program may have options of its own.
        outermost = jax.jit(traced, static_argnums=range(settings), compiler_options=QUICK or None)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, arrays = arguments[:settings], arguments[settings:]
            if has_mesh(arrays):
                return on_mesh(*arguments)
            ready = cache.program(function, fixed, arrays) if cache else None
            if ready:
                return ready(*arrays)
            return (jitted if is_tracing(arrays) else outermost)(*arguments)

        return call

    return decorate
