"""JAX's settings for the length of a run: precision and the compilation cache."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

from jaxfilter.app.config.schema import TaskConfig
from jaxfilter.app.folders import cache_folder


def xla_flags() -> list[str]:
    """Flags for the CPU. XLA aborts on a flag that it does not know, but not on an extra option."""
    # A loop that touches fewer bytes than this becomes one kernel, not one for each operation.
    flags = ["--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=131072"]
    if version("jaxlib").startswith("0.10."):  # its older code generator compiles sooner
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return flags


@contextmanager
def jax_settings(precision: str, tuned: bool = True, alone: bool = True) -> Iterator[None]:
    """Apply the settings, and restore them for a program that runs a command in its own process.

    Unless ``tuned``, there are no flags and no cache, as in a plain script. Nor is there a
    cache unless the process is ``alone``: on JAX 0.12, several that share a warm one hang.
    """
    if tuned and "jax" not in sys.modules:  # XLA reads its flags once
        os.environ.setdefault("XLA_FLAGS", " ".join(xla_flags()))
    import jax  # Deferred, so that --help and a bad config answer at once.

    from jaxfilter.app.cache import cached_in

    was_double = jax.config.values["jax_enable_x64"]
    jax.config.update("jax_enable_x64", precision == "float64")  # for every thread
    try:
        with cached_in(cache_folder() if tuned and alone else None):
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError from error
        raise
    finally:
        jax.config.update("jax_enable_x64", was_double)


def in_device_precision(config: TaskConfig) -> TaskConfig:
    """Within ``jax_settings``. A TPU only emulates float64, so there the default is float32."""
    import jax

    if "precision" in config.model_fields_set or jax.default_backend() != "tpu":
        return config
    jax.config.update("jax_enable_x64", False)
    return config.model_copy(update={"precision": "float32"})
