"""A monitor's state as a JSON file."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.checks import default_float
from jaxfilter.core.status import Status
from jaxfilter.monitor.migration import from_format_1
from jaxfilter.monitor.running import METHODS, checked_quiet_rows, checked_season
from jaxfilter.monitor.transition import MonitorState, first_state
from jaxfilter.saving.atomic import PathLike, write_json

FORMAT, FORMAT_VERSION = "jaxfilter monitor", 2
_MAX_BYTES = 30_000_000  # the longest season takes 20 MB
# By the last part of an array's name: what cannot be negative, and what must be above 0.
_NOT_NEGATIVE = "rows idle intervals seen resolution odds burst outlier wildness noise length away"
_POSITIVE = "size interval scale freedom noises discounts persistence"
# Infinity stands for a level that is not known yet, and for the logarithm of 0.
_UNBOUNDED = "level log_odds"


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
    target = Path(os.path.realpath(os.path.expanduser(path)))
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
    name, settings, season = settings_of(state)
    content |= {"method": name, "settings": settings, "season": season}
    write_json(content, target)


def read(path: PathLike) -> tuple[MonitorState, dict[str, Any]]:
    content, name = _content(Path(os.path.expanduser(path))), repr(os.fspath(path))
    if content.get("precision") == "float64" and default_float() != np.float64:
        raise ValueError(f"{name} was saved in float64, which is not turned on")
    try:
        dtype = {"float32": np.float32, "float64": np.float64}[content["precision"]]
        saved = content["state"]
        if content["format_version"] == 1:
            method, season = METHODS["robust"](), None
            old = {key: _checked(key, np.array(x, float)) for key, x in saved.items()}
            saved = saved | _named({"belief": from_format_1(old)})
        else:
            method = METHODS[content["method"]](**content["settings"])
            season = checked_season(content["season"])
        blank = jax.eval_shape(lambda x: first_state(x, method, season), np.ones((), dtype))
        arrays = {key: np.array(saved[key], shape.dtype) for key, shape in _named(blank).items()}
        for key, shape in _named(blank).items():
            if _checked(key, arrays[key]).shape != shape.shape:
                raise ValueError(f"{key} has the wrong shape")
        checked_quiet_rows(arrays["quiet_rows"]), Status(int(arrays["status"]))
        leaves = map(jnp.asarray, arrays.values())
        return jax.tree.unflatten(jax.tree.structure(blank), leaves), dict(content["stream"])
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def settings_of(state: MonitorState) -> tuple[str, dict[str, Any], int | None]:
    """The name of its method, that method's arguments, and its season."""
    name = next(name for name, kind in METHODS.items() if isinstance(state.method, kind))
    return name, vars(state.method), state.season and len(state.season.last)


def _named(tree: Any) -> dict[str, Any]:
    """The names of the fields are part of the format."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def _checked(key: str, array: np.ndarray) -> np.ndarray:
    name = key.rpartition(".")[2]
    is_possible = np.isfinite(array) | (np.isinf(array) & (name in _UNBOUNDED.split()))
    is_possible &= (array >= 0) | (name not in _NOT_NEGATIVE.split())
    is_possible &= (array > 0) | (name not in _POSITIVE.split())
    if not (is_possible | (np.isnan(array) & key.startswith("season."))).all():
        raise ValueError(f"{key} cannot be {array[~is_possible].flat[0]}")
    return array


def _content(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            content = json.loads(file.read(_MAX_BYTES))
        except (ValueError, RecursionError):
            content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{str(path)!r} is not a saved monitor")
    if (version := content.get("format_version")) not in (1, FORMAT_VERSION):
        raise ValueError(f"{str(path)!r} has format version {version!r}; upgrade jaxfilter")
    return content
