"""`jf.enable_cache`: compiled programs that outlive the process."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxfilter.app.folders import cache_folder, own_cache
from jaxfilter.backend import programs
from jaxfilter.backend.programs import use_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later runs of a script start at once.

    Args:
        folder: By default `JAX_COMPILATION_CACHE_DIR`, or `jaxfilter` in the user's cache folder.
            What it holds is run as code, so nobody else should be able to write to it.

    Returns:
        Nothing.

    Example:
        >>> jf.enable_cache("compiled")
    """
    if folder is None:
        use_cache(cache_folder())
    elif folder and own_cache(path := os.path.abspath(folder)):
        use_cache(path)
    else:
        raise ValueError(f"folder must be one that can be written; got {folder!r}")


@contextmanager
def cached_in(folder: str | None) -> Iterator[None]:
    before, cache = dict(jax.config.values), programs.cache
    use_cache(folder)
    try:
        with warnings.catch_warnings():
            # A full disk or a damaged entry costs only a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        use_cache(before["jax_compilation_cache_dir"])
        least = "jax_persistent_cache_min_compile_time_secs"
        jax.config.update(least, before[least])
        programs.cache = cache
