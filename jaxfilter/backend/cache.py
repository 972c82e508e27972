"""Compiled programs that outlive the process.

JAX's own cache knows a program by its traced form, and tracing a fit takes seconds. A call that
holds no code of the user's is known here by its settings and shapes, and by the library's source.
"""

import copyreg
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.backend import compat
from jaxfilter.backend.batching import is_tracing
from jaxfilter.backend.mappings import make_room

_PLAIN = (type(None), bool, int, float, str, bytes)


class _NotPlain(Exception):
    """The call holds something whose behaviour its description would not fix."""


class ProgramCache:
    def __init__(self, folder: str, options: dict[str, Any]) -> None:
        self._folder, self._source, self._options = Path(folder, "programs"), _source(), options
        self.loaded: dict[Any, Callable[..., Any] | None] = {}
        with suppress(OSError):
            _repair(Path(folder))

    def program(self, function: Any, settings: Any, arrays: Any) -> Callable[..., Any] | None:
        """One that is ready for these arrays, or None if this call cannot be kept."""
        leaves, structure = jax.tree.flatten(arrays)
        if is_tracing(leaves) or jax.device_count() > 1 or jax.config.values["jax_default_device"]:
            return None
        if any(isinstance(x, jax.Array) and x.devices() != {jax.devices()[0]} for x in leaves):
            return None  # programs are kept for the default device alone
        options = tuple(map(str, jax.config.values.items()))
        name = function.__module__, function.__qualname__
        call = name, settings, structure, tuple(map(jax.typeof, leaves)), options
        if call not in self.loaded:
            self.loaded[call] = self._program(call, functools.partial(function, *settings), arrays)
        return self.loaded[call]

    def _program(self, call: Any, function: Any, arrays: Any) -> Any:
        try:
            description = repr((_described(call), self._source, _surroundings()))
        except _NotPlain:
            return None
        make_room(self.loaded)
        path = self._folder / hashlib.sha256(description.encode()).hexdigest()
        with suppress(Exception):  # an absent or damaged entry costs only a compilation
            return _loaded(path)
        # A new name misses JAX's cache. What that loads has no machine code left to store.
        function.__name__ = f"program_{uuid.uuid4().hex}"
        program = jax.jit(function).lower(*arrays).compile(self._options)
        with suppress(Exception):  # so does a full disk, or a device that cannot store programs
            _store(program, path)
        return program


def _repair(folder: Path) -> None:
    """Delete the damaged entries of JAX's cache, which it never replaces. Each is read once."""
    stamp = folder / "checked"
    since = stamp.stat().st_ctime_ns if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache") if compat.decompress_executable else ():
        try:
            if entry.stat().st_ctime_ns >= since:
                compat.decompress_executable(entry.read_bytes())
        except Exception:  # each compressor has errors of its own
            entry.unlink(missing_ok=True)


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
    # JAX 0.12 would load a copy of this singleton, and the results' types would equal no others.
    copyreg.pickle(type(compat.Layout.AUTO), lambda _: (getattr, (compat.Layout, "AUTO")))
    content = pickle.dumps(("lapack" in program.as_text(), compat.serialize(program)))
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        # The checksum of zlib keeps damaged machine code from running.
        (whole := Path(scratch, "program")).write_bytes(zlib.compress(content, 1))
        whole.replace(path)


def _loaded(path: Path) -> Any:
    uses_lapack, parts = pickle.loads(zlib.decompress(path.read_bytes()))
    with ThreadPoolExecutor(1) as pool:
        linking = pool.submit(_link_lapack) if uses_lapack else None
        program = compat.deserialize_and_load(*parts)
    if linking:
        linking.result()
    return program


def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
