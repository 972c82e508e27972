"""Every part of JAX that is not stable, and the switch between the tricks and their plain twins.

A name in `_PLACES` reads as an attribute of this module, and is None if JAX no longer has it.
"""

import contextlib
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

_PLACES = {
    "jax.extend.core": "Primitive Var",
    "jax.interpreters.ad": "Zero is_undefined_primal primitive_jvps primitive_transposes",
    "jax.interpreters.batching": "primitive_batchers",
    "jax.interpreters.mlir": "lower_fun register_lowering",
    "jax.interpreters.partial_eval": "dce_jaxpr dce_rules",
}
_FOR_ALL_TRICKS = " ".join(_PLACES.values()).split()
_PLACES |= {
    "jax.experimental.xla_metadata": "set_xla_metadata",
    "jax.experimental.serialize_executable": "serialize deserialize_and_load",
    "jax.experimental.compilation_cache.compilation_cache": "reset_cache",
    "jax.experimental.layout": "Layout",
    "jax.experimental.multihost_utils": "process_allgather",
    "jax._src.config": "_check_vma",
    "jax._src.compilation_cache": "decompress_executable",
}

# Tests set this, to run on a CPU what is lowered for a GPU.
AS_GPU = False

Function = TypeVar("Function", bound=Callable[..., Any])


def __getattr__(name: str) -> Any:
    for module in (module for module, names in _PLACES.items() if name in names.split()):
        try:
            found = getattr(importlib.import_module(module), name, None)
        except ImportError:
            found = None
        return globals().setdefault(name, found)
    raise AttributeError(name)


PLAIN = os.environ.get("JAXFILTER_PLAIN", "0") not in ("", "0") or any(
    __getattr__(name) is None for name in _FOR_ALL_TRICKS
)


def trick(plain: Callable[..., Any], usable: bool = True) -> Callable[[Function], Function]:
    """Marks a function that only does faster what its twin, `plain`, does."""
    return lambda fast: fast if usable and not PLAIN else plain  # type: ignore[return-value]


def call(function: Callable[..., Any], *arguments: Any, **_: Any) -> Any:
    """The twin of each trick that changes how a function is run."""
    return function(*arguments)


def without_varying_axes() -> Any:
    setting = __getattr__("_check_vma")
    return contextlib.nullcontext() if setting is None else setting(False)


def opened(program: Any) -> Any:
    """The jaxpr itself. Before JAX 0.12, one with constants came wrapped in a `ClosedJaxpr`."""
    return program.jaxpr if type(program).__name__ == "ClosedJaxpr" else program
