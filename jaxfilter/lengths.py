"""Rounding up the length of a plain call, so that a series that has grown compiles nothing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxfilter.core.batching import is_tracing
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import by_numpy, replace
from jaxfilter.core.results import Save

_GRAIN = 32
_MOST_REMEMBERED = 1000

_lengths: dict[Hashable, set[int]] = {}


def padded(
    call: Hashable, method: Method, model: Any, y: Any, rest: tuple[Any, ...], ahead: int
) -> Any:
    """A verb's arguments with more rows, if the call is plain and the method can pass over them."""
    longer = method._for_length(np.int32(len(y)))
    if longer is None or not is_plain(model, y, rest):
        return method, model, y, rest
    shapes = jax.tree.structure((method, model, rest)), model.state_size, y.shape[1], y.dtype
    size = rounded_up(len(y), (call, shapes))

    def with_readout(save: Any) -> Any:
        varies = isinstance(save, Save) and np.ndim(save.readout) == 3
        return replace(save, readout=with_rows(save.readout, size)) if varies else save

    model = model._with_rows(lambda array: with_rows(array, size + ahead))
    return longer, model, with_rows(y, size, np.nan), tuple(map(with_readout, rest))


def is_plain(*arguments: Any) -> bool:
    """Whether a call runs now, on arrays that one device holds."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    return not is_tracing(arrays) and all(len(x.devices()) == 1 for x in arrays)


def rounded_up(rows: int, kind: Hashable) -> int:
    """A length that this `kind` of call has had, if one is near, or a new one with room to grow."""
    if len(_lengths) > _MOST_REMEMBERED:
        _lengths.clear()
    used = _lengths.setdefault(kind, set())
    roomy = -(-(rows + max(_GRAIN, rows // 16)) // _GRAIN) * _GRAIN
    length = min((size for size in used if rows <= size <= roomy + roomy // 4), default=roomy)
    used.add(length)
    return length


def with_rows(array: Any, rows: int, fill: float | None = None) -> np.ndarray:
    """Cut, or extended by `fill` or by its last row. On the host, that compiles nothing."""
    array = np.asarray(array)[:rows]
    extended = np.empty((rows, *array.shape[1:]), array.dtype)
    extended[: len(array)], extended[len(array) :] = array, array[-1] if fill is None else fill
    return extended


def cut(tree: Any, rows: int, axis: int = 0) -> Any:
    """The first `rows` of each array that has an axis."""

    at = (slice(None),) * axis + (slice(rows),)
    return jax.tree.map(lambda x: by_numpy(lambda _, x: x[at], x) if x.ndim else x, tree)
