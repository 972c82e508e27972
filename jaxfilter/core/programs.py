"""`jit` for the library's entry points, whose programs `jf.enable_cache` can keep on disk."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax

from jaxfilter.core import kernels
from jaxfilter.core.batching import is_tracing
from jaxfilter.core.hooks import before_compiling
from jaxfilter.core.linalg import full_precision

# The older code generator of jaxlib 0.10 makes programs that compile and load sooner.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if kernels.NEEDED else {}


class Shelf(Protocol):
    def __call__(self, function: Any, settings: Any, arrays: Any) -> Callable[..., Any] | None:
        """A ready program for the arrays, or None."""

    def unload(self) -> None:
        """Drop the programs that are in memory."""


shelf: Shelf | None = None


def compiled(settings: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at full precision, anew for each value of its first `settings`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function = full_precision(function)

        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            for prepare in before_compiling:  # here, they cost a warm call nothing
                prepare()
            return function(*arguments)

        jitted = jax.jit(traced, static_argnums=range(settings))
        # Only the outermost program may have options of its own.
        outermost = jax.jit(traced, static_argnums=range(settings), compiler_options=QUICK or None)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, arrays = arguments[:settings], arguments[settings:]
            ready = shelf(function, fixed, arrays) if shelf else None
            if ready:
                return ready(*arrays)
            return (jitted if is_tracing(arrays) else outermost)(*arguments)

        return call

    return decorate
