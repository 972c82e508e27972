"""`jit` for the library's entry points, whose programs `jf.enable_cache` can keep on disk."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxfilter.core.linalg import full_precision

# (function, settings, arrays) -> a ready program for the arrays, or None.
Shelf = Callable[[Any, tuple[Any, ...], tuple[Any, ...]], Callable[..., Any] | None]

shelf: Shelf | None = None


def compiled(settings: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at full precision, anew for each value of its first `settings`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function = full_precision(function)
        jitted = jax.jit(function, static_argnums=range(settings))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed, arrays = arguments[:settings], arguments[settings:]
            ready = shelf(function, fixed, arrays) if shelf else None
            return ready(*arrays) if ready else jitted(*arguments)

        return call

    return decorate
