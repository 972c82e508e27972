"""`jf.enable_cache`: compiled programs that outlive the process.

JAX's own cache knows a program by its traced form, and tracing a fit takes seconds. A call that
holds no code of the user's is known here by its settings and shapes, and by the library's source.
"""

import functools
import hashlib
import os
import pickle
import platform
import tempfile
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxfilter.app.mappings import make_room
from jaxfilter.app.runtime import cache_folder, own_cache
from jaxfilter.core import programs
from jaxfilter.core.batching import is_tracing

_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_PLAIN = (type(None), bool, int, float, str, bytes)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later runs of a script start at once.

    Args:
        folder: By default `JAX_COMPILATION_CACHE_DIR`, or `jaxfilter` in the user's cache folder.
            What it holds is run as code, so nobody else should be able to write to it.
    """
    if folder is None:
        use_cache(cache_folder())
    elif folder and own_cache(path := os.path.abspath(folder)):
        use_cache(path)
    else:
        raise ValueError(f"folder must be one that can be written; got {folder!r}")


@contextmanager
def cached_in(folder: str | None) -> Iterator[None]:
    before = [getattr(jax.config, name) for name in _SETTINGS], programs.shelf
    use_cache(folder)
    try:
        with warnings.catch_warnings():
            # A full disk or a damaged entry costs only a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _apply(*before)


def use_cache(folder: str | None) -> None:
    _apply([folder, 0.0], None if folder is None or "://" in folder else _Shelf(Path(folder)))


def _apply(values: list[Any], shelf: programs.Shelf | None) -> None:
    for name, value in zip(_SETTINGS, values, strict=True):
        jax.config.update(name, value)
    reset_cache()
    programs.shelf = shelf


class _NotPlain(Exception):
    """The call holds something whose behaviour its description would not fix."""


class _Shelf:
    def __init__(self, folder: Path) -> None:
        self._folder, self._source = folder / "programs", _source()
        self._ready: dict[Any, Callable[..., Any] | None] = {}

    def __call__(self, function: Any, settings: Any, arrays: Any) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        if is_tracing(leaves) or jax.device_count() > 1:
            return None
        options = tuple(map(str, jax.config.values.items()))
        name = function.__module__, function.__qualname__
        call = name, settings, structure, tuple(map(jax.typeof, leaves)), options
        with suppress(KeyError):
            return self._ready[call]
        program = self._program(call, functools.partial(function, *settings), arrays)
        self._ready[call] = program
        return program

    def unload(self) -> None:
        self._ready.clear()

    def _program(self, call: Any, function: Any, arrays: Any) -> Any:
        try:
            description = repr((_described(call), self._source, _surroundings()))
        except _NotPlain:
            return None
        make_room()
        path = self._folder / hashlib.sha256(description.encode()).hexdigest()
        with suppress(Exception):  # an absent or damaged entry costs only a compilation
            return _loaded(path)
        # A new name misses JAX's cache. What that loads has no machine code left to store.
        function.__name__ = f"program_{uuid.uuid4().hex}"
        program = jax.jit(function).lower(*arrays).compile(programs.QUICK)
        with suppress(Exception):  # so does a full disk, or a device that cannot store programs
            _store(program, path)
        return program


def _described(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), *value.children()))
    if isinstance(value, jax.core.ShapedArray):
        return value.shape, str(value.dtype), value.weak_type
    if isinstance(value, tuple | list):
        return _described(type(value)), *map(_described, value)
    if isinstance(value, type) and value.__module__.split(".")[0] in ("builtins", "jaxfilter"):
        return value.__module__, value.__qualname__
    raise _NotPlain


@functools.cache
def _source() -> str:
    paths = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()


@functools.cache
def _surroundings() -> tuple[Any, ...]:
    """All else that a compiled program depends on."""
    device = jax.devices()[0]
    versions = map(version, ("jax", "jaxlib", "numpy", "optax", "scipy"))
    flags = map(os.environ.get, ("XLA_FLAGS", "LIBTPU_INIT_ARGS"))
    machine = device.device_kind, device.client.platform_version, _processor()
    return platform.python_version(), *versions, *flags, *machine


def _processor() -> str:
    """Machines that share a home folder may differ in their instructions."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {platform.node()}"


def _store(program: Any, path: Path) -> None:
    content = pickle.dumps(("lapack" in program.as_text(), serialize_executable.serialize(program)))
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        # The checksum of zlib keeps damaged machine code from running.
        (whole := Path(scratch, "program")).write_bytes(zlib.compress(content, 1))
        whole.replace(path)


def _loaded(path: Path) -> Any:
    uses_lapack, parts = pickle.loads(zlib.decompress(path.read_bytes()))
    with ThreadPoolExecutor(1) as pool:
        linking = pool.submit(_link_lapack) if uses_lapack else None
        program = serialize_executable.deserialize_and_load(*parts)
    if linking:
        linking.result()
    return program


def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
