"""A monitor's state as a JSON file."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.checks import default_float
from jaxfilter.monitor.transition import State, first_state

FORMAT, FORMAT_VERSION = "jaxfilter monitor", 1
_MAX_BYTES = 1_000_000

PathLike = str | os.PathLike[str]


def save_monitor(state: State, path: PathLike) -> None:
    """Write one monitor's state, whole or not at all. Only a saved monitor is ever replaced."""
    write(state, path, {})


def load_monitor(path: PathLike) -> State:
    """Read a state that `save_monitor` wrote."""
    return read(path)[0]


def write(state: State, path: PathLike, stream: dict[str, Any]) -> None:
    """``stream`` holds what the command line needs besides the state."""
    if not isinstance(state, State) or state.rows.shape:
        raise TypeError("state must be that of one monitor, from jf.monitor")
    target = Path(os.path.realpath(path))
    if target.exists():
        _content(target)
    arrays = {name: np.asarray(leaf) for name, leaf in _named(state).items()}
    # Strict JSON has no infinity, so it goes as text.
    numbers = {
        name: np.where(np.isfinite(x), x.astype(object), x.astype(str)).tolist()
        for name, x in arrays.items()
    }
    content = {"format": FORMAT, "format_version": FORMAT_VERSION}
    content |= {"precision": str(state.quiet_rows.dtype), "state": numbers, "stream": stream}
    with tempfile.TemporaryDirectory(prefix=".jaxfilter-", dir=target.parent) as scratch:
        with open(Path(scratch, "state"), "w", encoding="utf-8") as file:
            json.dump(content, file, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, target)


def read(path: PathLike) -> tuple[State, dict[str, Any]]:
    content, name = _content(Path(path)), repr(os.fspath(path))
    if content.get("precision") == "float64" and default_float() != np.float64:
        raise ValueError(f"{name} was saved in float64, which is not turned on")
    try:
        dtype = {"float32": np.float32, "float64": np.float64}[content["precision"]]
        blank, leaves = jax.eval_shape(first_state, np.ones((), dtype)), []
        for key, shape in _named(blank).items():
            array = np.array(content["state"][key], shape.dtype)
            if array.shape != shape.shape or np.isnan(array).any():
                raise ValueError(key)
            leaves.append(jnp.asarray(array))
        return jax.tree.unflatten(jax.tree.structure(blank), leaves), dict(content["stream"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def _named(state: State) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path).replace("._", ".")[1:]: leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _content(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            content = json.loads(file.read(_MAX_BYTES))
        except (ValueError, RecursionError):
            content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{str(path)!r} is not a saved monitor")
    if (version := content.get("format_version")) != FORMAT_VERSION:
        raise ValueError(f"{str(path)!r} has format version {version!r}; upgrade jaxfilter")
    return content
