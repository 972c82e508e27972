"""The library's objects as plain JSON values, and back."""

import base64
import dataclasses
import datetime
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.labels import index_of
from jaxfilter.saving.kinds import kind_named, name_of

_NUMBERS = "biufMm"


class Unsavable(TypeError):
    """It is code, or a class of the user's."""


class Writer:
    """Equal arrays are kept once, in `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[dict[str, Any]] = []
        self._places: dict[Any, int] = {}

    def plain(self, value: Any) -> Any:
        """A dict of one key says what its value stands for."""
        if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, str):
            return self._array(value)
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, type) and (name := name_of(value)):
            return {"class": name}
        if name := name_of(type(value)):
            return {"object": [name, {n: self.plain(x) for n, x in fields_of(value).items()}]}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(self.plain, value))}
        if isinstance(value, dict):
            return {"dict": [list(map(self.plain, pair)) for pair in value.items()]}
        if isinstance(value, bytes):
            return {"bytes": base64.b64encode(value).decode()}
        if isinstance(value, datetime.date):
            return {"time" if isinstance(value, datetime.datetime) else "day": value.isoformat()}
        if hasattr(value, "nlevels") and index_of(value) is None:
            return {"index": self.plain(_of_index(value))}
        raise Unsavable(f"it holds {getattr(value, '__name__', type(value).__name__)!r}")

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {
                "key": [str(jax.random.key_impl(value)), self._array(jax.random.key_data(value))]
            }
        array = np.asarray(value)
        if array.dtype.kind not in _NUMBERS:
            raise Unsavable(f"it holds an array of {array.dtype}")
        array = array.astype(array.dtype.newbyteorder("<"))
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self._places:
            self._places[key] = len(self.arrays)
            text = base64.b64encode(key[2]).decode()
            self.arrays.append({"type": key[0], "shape": list(key[1]), "data": text})
        tag = (
            "device"
            if isinstance(value, jax.Array)
            else "number"
            if np.isscalar(value)
            else "array"
        )
        return {tag: self._places[key]}


class Reader:
    def __init__(self, arrays: list[dict[str, Any]]) -> None:
        self.arrays = []
        for one in arrays:
            if (dtype := np.dtype(one["type"])).kind not in _NUMBERS:
                raise ValueError(f"it holds an array of {dtype}")
            self.arrays.append(
                np.frombuffer(base64.b64decode(one["data"]), dtype).reshape(one["shape"])
            )

    def value(self, plain: Any) -> Any:
        if not isinstance(plain, dict):
            return plain
        ((tag, content),) = plain.items()
        match tag:
            case "array" | "number" | "device":
                array = self.arrays[content]
                return (
                    jnp.asarray(array)
                    if tag == "device"
                    else array[()]
                    if tag == "number"
                    else array
                )
            case "key":
                return jax.random.wrap_key_data(self.value(content[1]), impl=content[0])
            case "float":
                return float(content)
            case "class":
                return kind_named(content)
            case "object":
                return rebuilt(
                    kind_named(content[0]), {n: self.value(x) for n, x in content[1].items()}
                )
            case "list" | "tuple":
                return (list if tag == "list" else tuple)(map(self.value, content))
            case "dict":
                return {self.value(key): self.value(x) for key, x in content}
            case "bytes":
                return base64.b64decode(content)
            case "day" | "time":
                return (datetime.date if tag == "day" else datetime.datetime).fromisoformat(content)
            case "index":
                return _index(**self.value(content))
        raise ValueError(f"it holds the unknown kind of value {tag!r}")


def fields_of(value: Any) -> dict[str, Any]:
    """Of the fields that describe arrays as they were given, only the labels are kept."""
    if isinstance(value, tuple):
        return dict(zip(type(value)._fields, value, strict=True))  # type: ignore[attr-defined]
    kept = (
        x for x in dataclasses.fields(value) if x.name == "labels" or "transient" not in x.metadata
    )
    return {field.name: getattr(value, field.name) for field in kept}


def rebuilt(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    known = {x.name: x.default is dataclasses.MISSING for x in dataclasses.fields(kind)}
    if wrong := (fields.keys() - known) | {x for x in known.keys() - fields if known[x]}:
        raise ValueError(f"its {kind.__name__} has the wrong fields: {sorted(wrong)}")
    found = object.__new__(kind)
    vars(found).update(fields)
    return found


def _of_index(index: Any) -> dict[str, Any]:
    import pandas as pd

    found: dict[str, Any] = {"names": list(index.names)}
    if isinstance(index, pd.PeriodIndex):
        return found | {"values": index.asi8, "period": index.freqstr}
    if getattr(index, "tz", None) is not None:
        zone = getattr(index.tz, "_filename", None)  # which is how dateutil names one
        zone = zone.rpartition("zoneinfo/")[2] if zone else str(index.tz)
        found |= {"values": index.tz_convert(None).to_numpy(), "zone": zone}
        try:
            _index(**found)
        except (LookupError, ValueError):
            raise Unsavable(f"its time zone, {zone}, has no standard name") from None
        return found
    values = index.to_numpy()
    return found | {"values": values if values.dtype.kind in _NUMBERS else list(values)}


def _index(names: list[Any], values: Any, period: str = "", zone: str = "") -> Any:
    import pandas as pd

    index = pd.PeriodIndex.from_ordinals(values, freq=period) if period else pd.Index(values)
    return (index.tz_localize("UTC").tz_convert(zone) if zone else index).set_names(names)
