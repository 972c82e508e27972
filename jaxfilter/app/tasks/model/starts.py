"""From the ``[start]`` table to the starts of ``jf.fit``."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import quoted
from jaxfilter.text import shortened

_FORMS = (
    "a number, {positive = 1.0}, {bounded = [start, low, high]}, {stationary = [0.5]} or "
    "{probabilities = [0.3, 0.7]}"
)


def read_starts(table: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    return read_entries("start", table, params, _start)


def read_entries(
    key: str, table: Mapping[str, Any], params: Mapping[str, Any], read: Callable[[Any], Any]
) -> dict[str, Any]:
    """Read a table with an entry for each free parameter, and name the one that is wrong."""
    entries = {}
    for name, entry in table.items():
        if name in params:
            raise InputError(f"{quoted(name)} is in both [params] and [{key}]; keep one.")
        try:
            entries[name] = read(entry)
        except (TypeError, ValueError) as error:
            reason = shortened(str(error), 200)
            raise InputError(f"{key.title()} {quoted(name)}: {reason}.") from None
    return entries


def _start(entry: Any) -> Any:
    if not isinstance(entry, Mapping):
        return _numbers(entry)
    match list(entry.items()):
        case [("positive" | "stationary" | "probabilities" as kind, value)]:
            return getattr(jf, kind)(_numbers(value))
        case [("bounded", [value, low, high])]:
            return jf.bounded(_numbers(value), _numbers(low), _numbers(high))
    raise ValueError(f"write {_FORMS}")


def _numbers(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "if":
        raise ValueError(f"write {_FORMS}")
    return array.astype(float)
