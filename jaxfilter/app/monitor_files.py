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
from jaxfilter.monitor.transition import MonitorState, first_state

FORMAT, FORMAT_VERSION = "jaxfilter monitor", 1
_MAX_BYTES = 1_000_000

# The format's name for each array of a state, in the order of its leaves.
_FILTERS = "filters.mean filters.cov filters.outlier filters.wildness"
_GROUPS = {
    "": "quiet_rows rows status idle recent.values recent.intervals recent.seen recent.resolution "
    "level units.origin units.size units.interval",
    "watch.tuning.": f"{_FILTERS} scales log_weights rows",
    "watch.changes.": f"{_FILTERS} dynamics.noise dynamics.level dynamics.slope dynamics.swing "
    "dynamics.persistence odds outsets.row outsets.expected outsets.learnt burst",
    "watch.": "usual",
}
_NAMES = [prefix + name for prefix, names in _GROUPS.items() for name in names.split()]

PathLike = str | os.PathLike[str]


def save_monitor(state: MonitorState, path: PathLike) -> None:
    """Write one monitor's state, whole or not at all. Only a saved monitor is ever replaced.

    Args:
        state: From `jf.monitor`.
        path: The JSON file.

    Returns:
        Nothing.

    Example:
        >>> jf.save_monitor(jf.monitor.start(), "monitor.json")
    """
    write(state, path, {})


def load_monitor(path: PathLike) -> MonitorState:
    """Read a state that `save_monitor` wrote.

    Args:
        path: The JSON file.

    Returns:
        A state for `jf.monitor.step`.

    Example:
        >>> jf.save_monitor(jf.monitor.start(), "monitor.json")
        >>> int(jf.load_monitor("monitor.json").rows)
        0
    """
    return read(path)[0]


def write(state: MonitorState, path: PathLike, stream: dict[str, Any]) -> None:
    """``stream`` holds what the command line needs besides the state."""
    if not isinstance(state, MonitorState) or state.rows.shape:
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


def read(path: PathLike) -> tuple[MonitorState, dict[str, Any]]:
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


def _named(state: MonitorState) -> dict[str, Any]:
    return dict(zip(_NAMES, jax.tree.leaves(state), strict=True))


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
