"""`jf.save` and `jf.load`: fits and stream states as JSON files that hold no code."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import default_float
from jaxfilter.monitor.transition import MonitorState
from jaxfilter.saving import fits, monitors
from jaxfilter.saving.atomic import PathLike, write_json
from jaxfilter.saving.codec import Reader, Unsavable, Writer
from jaxfilter.saving.kinds import name_of

FORMAT, FORMAT_VERSION = "jaxfilter", 1
MOST_BYTES = 2_000_000_000
_SAVED: tuple[str | None, ...] = "Fit", "AutoFit", "PanelFit", "Stream", "AdaptiveState"


def save(value: Any, path: PathLike) -> None:
    """Write a fit or a state, whole or not at all. Only a file saved like this is ever replaced.

    Args:
        value: From `jf.fit`, `jf.auto` or `jf.fit_panel`; or the state of a stream, of an adaptive
            estimator or of a monitor.
        path: The JSON file.

    Returns:
        Nothing.

    Example:
        >>> jf.save(jf.auto([3.0, 5.0, 4.0, 6.0]), "fit.json")
    """
    if isinstance(value, MonitorState):
        return monitors.save_monitor(value, path)
    if (kind := name_of(type(value))) not in _SAVED:
        raise TypeError(f"value must be a fit or the state of a stream; got {type(value).__name__}")
    if is_traced(value):
        raise TypeError("jf.save cannot run under jit or vmap; return the value, and save it then")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and target.stat().st_size and _format_of(target) != FORMAT:
        raise FileExistsError(f"{os.fspath(path)!r} is not from jf.save, so it is not replaced")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {str(target.parent)!r} to save in")
    writer = Writer()
    try:
        plain = writer.plain(fits.without_code(value))
    except Unsavable as error:
        raise TypeError(f"this cannot be saved, as a file holds no code, and {error}") from None
    if sum(len(x["data"]) for x in writer.arrays) > 0.9 * MOST_BYTES:
        raise ValueError(f"this would take over {MOST_BYTES // 10**9} GB, the limit for a file")
    body = {
        "kind": kind,
        "needs_float64": _needs_float64(value),
        "value": plain,
        "arrays": writer.arrays,
    }
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(body)}
    write_json(head | body, target)


def load(path: PathLike, model: Any = None) -> Any:
    """Read what `jf.save` wrote. Nothing in the file is run.

    Args:
        path: The JSON file.
        model: What was passed to `jf.fit`, if that was your own family, or a function whose model
            holds functions. The file has its numbers, and not its code.

    Returns:
        The fit or the state.

    Example:
        >>> jf.save(jf.auto([3.0, 5.0, 4.0, 6.0]), "fit.json")
        >>> jf.load("fit.json").forecast(2).mean.shape
        (2, 1)
    """
    source, name = Path(os.path.expanduser(path)), repr(os.fspath(path))
    if source.stat().st_size > MOST_BYTES:
        raise ValueError(f"{name} is over {MOST_BYTES // 10**9} GB, the limit")
    if (found := _format_of(source)) == monitors.FORMAT:
        return monitors.load_monitor(source)
    try:
        body = json.loads(source.read_bytes())
    except (ValueError, RecursionError):
        body = None
    if found == FORMAT and body is None:
        raise ValueError(f"{name} is damaged: it is cut short, or is no longer JSON")
    if not isinstance(body, dict) or body.pop("format", None) != FORMAT:
        raise ValueError(f"{name} is not a file from jf.save")
    if (version := body.pop("format_version", None)) != FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version!r}, and this jaxfilter reads {FORMAT_VERSION}; "
            "upgrade jaxfilter"
        )
    if body.pop("sha256", None) != _digest(body):
        raise ValueError(f"{name} is damaged: it has been changed since it was saved")
    if body.get("needs_float64") and default_float() != np.float64:
        raise ValueError(
            f"{name} was saved in float64; call jax.config.update('jax_enable_x64', True) first"
        )
    try:
        value = Reader(body["arrays"]).value(body["value"])
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    return fits.with_code(value, model, name)


def _format_of(path: Path) -> str | None:
    """By its first bytes, which a file that was cut short still has."""
    with path.open("rb") as file:
        found = re.match(rb'\W*format"\s*:\s*"([\w ]+)"', file.read(100))
    return found and found[1].decode()


def _digest(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _needs_float64(value: Any) -> bool:
    if (kind := name_of(type(value))) == "PanelFit":
        return any(map(_needs_float64, value.values()))
    arrays = [] if kind == "AutoFit" else [value.y] if kind == "Fit" else jax.tree.leaves(value)
    return any(x.dtype == np.float64 for x in arrays if kind == "Fit" or isinstance(x, jax.Array))
