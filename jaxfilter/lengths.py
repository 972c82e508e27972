"""Rounding up the length of a plain call, so that a series that has grown compiles nothing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxfilter.backend.batching import is_tracing
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import by_numpy, replace
from jaxfilter.core.results import Save
from jaxfilter.gaussian.rounding import has_long_gap, has_precise_output
from jaxfilter.methods.kalman import Kalman
from jaxfilter.models.linear import LinearGaussian, with_rows

_GRAIN = 32
_MOST_REMEMBERED = 1000

_lengths: dict[Hashable, set[int]] = {}


def padded(
    call: Hashable, method: Method, model: Any, y: Any, rest: tuple[Any, ...], ahead: int
) -> Any:
    """A verb's arguments with more time steps, if the call is plain and the method allows."""
    method, size = known_on_host((call, rest), method, model, y)
    if size is None:
        return method, model, y, rest

    def with_readout(save: Any) -> Any:
        varies = isinstance(save, Save) and np.ndim(save.readout) == 3
        return replace(save, readout=resized(save.readout, size)) if varies else save

    model = with_rows(model, lambda array: resized(array, size + ahead))
    method = replace(method, length=np.int32(len(y)))
    return method, model, resized(y, size, np.nan), tuple(map(with_readout, rest))


def known_on_host(call: Any, method: Method, model: Any, y: Any) -> tuple[Method, int | None]:
    """The method with what a plain call can tell of `y`, and a length to pad to, if it may."""
    name, rest = call
    arrays = [x for x in jax.tree.leaves((model, y, rest)) if isinstance(x, jax.Array)]
    if (
        type(method) is not Kalman
        or is_tracing(arrays)
        or any(len(x.devices()) > 1 for x in arrays)
    ):
        return method, None
    is_single = jax.dtypes.canonicalize_dtype(y.dtype).itemsize < 8
    method = replace(method, may_share=False, may_have_gap=is_single and _is_risky(model, y))
    shapes = jax.tree.structure((method, model, rest)), y.shape[1], y.dtype
    return method, _rounded_up(len(y), (name, shapes))


def _is_risky(model: Any, y: Any) -> bool:
    missing = np.isnan(np.asarray(y))
    if missing.any() and has_long_gap(~missing):
        return True
    if y.shape[1] == 1 or not isinstance(model, LinearGaussian):  # a fit has no arrays yet
        return y.shape[1] > 1
    arrays = model.noise_loading, model.transition_cov, model.observation, model.observation_cov
    return bool(has_precise_output(*jax.tree.map(np.asarray, arrays)))


def _rounded_up(rows: int, kind: Hashable) -> int:
    """A length that this `kind` of call has had, if one is near, or a new one with room to grow."""
    if len(_lengths) > _MOST_REMEMBERED:
        _lengths.clear()
    used = _lengths.setdefault(kind, set())
    roomy = -(-(rows + max(_GRAIN, rows // 16)) // _GRAIN) * _GRAIN
    length = min((size for size in used if rows <= size <= roomy + roomy // 4), default=roomy)
    used.add(length)
    return length


def resized(array: Any, rows: int, fill: float | None = None) -> np.ndarray:
    """Cut, or extended by `fill` or by its last row. On the host, that compiles nothing."""
    array = np.asarray(array)[:rows]
    extended = np.empty((rows, *array.shape[1:]), array.dtype)
    extended[: len(array)], extended[len(array) :] = array, array[-1] if fill is None else fill
    return extended


def cut(tree: Any, rows: int, axis: int = 0) -> Any:
    """The first `rows` of each array that has an axis."""

    at = (slice(None),) * axis + (slice(rows),)
    return jax.tree.map(lambda x: by_numpy(lambda _, x: x[at], x) if x.ndim else x, tree)
