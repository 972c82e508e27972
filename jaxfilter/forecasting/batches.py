"""One family fitted to many series, and forecast, in a few batches of one shape each."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfilter import verbs
from jaxfilter.core.checks import default_float
from jaxfilter.core.diagonal import dense
from jaxfilter.core.labels import with_labels
from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import replace
from jaxfilter.core.status import WARNINGS, Status
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data, Key
from jaxfilter.families.components.regression import Regression
from jaxfilter.families.family import Family, Params, columns_of
from jaxfilter.forecasting.histories import History
from jaxfilter.inference.fit import fit
from jaxfilter.inference.result import Fit
from jaxfilter.lengths import resized
from jaxfilter.models.linear import LinearGaussian, with_rows
from jaxfilter.parallel.batch import Progress, batch

# Padding costs little beside a compilation, so lengths up to this many times apart share a shape.
_SPREAD, _SHORTEST, _GRAIN = 4, 256, 32


def fit_all(
    histories: dict[Hashable, History], key: Key, progress: Progress
) -> dict[Hashable, Fit | str]:
    """A fit of each, or the reason why there is none."""
    found: dict[Hashable, Fit | str] = {}
    members = {}
    for name, history in histories.items():
        assert history.family is not None
        try:
            family = history.family.covering(Timeline.along(len(history.y), history.labels.rows))
            family.parameters(history.y.shape[1])
            family.check(history.y)
            _require_rows(family, len(history.y))
            members[name] = family, history.y.astype(default_float())
        except ValueError as error:
            found[name] = str(error)

    def one(family: Family, y: Data) -> Fit:
        return replace(fit(family, y, key=key), family=None, y=None, key=None)

    for name, result in _in_batches(one, members, 0, progress):
        (family, y), status = members[name], Status(int(result.status))
        if status not in (Status.OK, *WARNINGS):
            found[name] = status.message
            continue
        model = family.build(result.params) if result.model.rows else result.model
        own = key if result.method.needs_key else None
        result = replace(result, family=family, y=y, model=model, key=own)
        found[name] = with_labels(result, histories[name].labels)
    return {name: found[name] for name in histories}


def is_normal(fit: Fit) -> bool:
    """Whether `ahead` can forecast it."""
    return fit.family is not None and isinstance(fit.model, LinearGaussian)


def ahead(fits: Sequence[Fit], families: Sequence[Family], steps: int) -> np.ndarray:
    """The means and deviations, (2, fits, steps, n), from `families` that cover those steps."""

    def one(family: Family, y: Data, params: Params, rows: Array) -> Array:
        model: Any = family.build(params)
        states = verbs.filter(model, y)

        def future(x: Any) -> Array:
            return lax.dynamic_slice_in_dim(x, rows, steps)

        model = with_rows(model, future)
        H, R, offset = model.observation, dense(model.observation_cov), model.observation_offset
        H, P = jnp.broadcast_to(dense(H), (steps, *H.shape[-2:])), future(states.cov)
        # An undetermined state has an infinite variance, which matters only if it is seen.
        pairs = H[..., None] * H[..., None, :]
        var = jnp.where(pairs != 0, pairs * P[:, None], 0).sum((2, 3)) + diagonal(R)
        mean = (H * future(states.mean)[:, None]).sum(2) + (0 if offset is None else offset)
        return jnp.stack([mean, jnp.sqrt(var)]) + jnp.where(states.status == 0, 0, jnp.nan)

    members = {
        at: (family, np.asarray(x.y), x.params, np.int32(len(x.y)))
        for at, (x, family) in enumerate(zip(fits, families, strict=True))
    }
    found = dict(_in_batches(one, members, steps, lambda *_: None))
    return np.stack([found[at] for at in members], 1).astype(float)


def _require_rows(family: Family, rows: int) -> None:
    for columns in columns_of(family):
        if len(columns.values) < rows:
            raise ValueError(
                f"{columns.argument} has {len(columns.values):,} rows, but y has {rows:,}"
            )


def _in_batches(
    function: Callable[..., Any], members: dict[Any, Any], room: int, progress: Progress
) -> Iterator[tuple[Any, Any]]:
    """`function(family, y, *rest)` for each, where y is padded by at least `room` rows of NaN."""
    sizes = _sizes([len(y) + room for _, y, *_ in members.values()])
    groups: dict[Hashable, dict[Any, Any]] = {}
    for (name, (family, y, *rest)), size in zip(members.items(), sizes, strict=True):
        family = family.with_columns(lambda x, size=size: resized(x.values, size))
        padded: Any = _without_dates(family), resized(y, size, np.nan), *rest
        groups.setdefault((jax.tree.structure(padded), padded[1].shape), {})[name] = padded
    done = 0
    progress(0, len(members))
    for group in groups.values():
        stacked = jax.tree.map(lambda *x: np.stack(x), *group.values())
        report = partial(lambda before, more, _: progress(before + more, len(members)), done)
        results = batch(lambda x: function(*x), stacked, progress=report)
        results = jax.device_get(results)
        for at, name in enumerate(group):
            yield name, jax.tree.map(operator.itemgetter(at), results)
        done += len(group)


def _sizes(lengths: list[int]) -> list[int]:
    found, size = {}, 0
    for length in sorted(set(lengths), reverse=True):
        if not size or (size > _SHORTEST and length * _SPREAD <= size):
            size = -(-length // _GRAIN) * _GRAIN
        found[length] = size
    return [found[length] for length in lengths]


def _without_dates(family: Family) -> Family:
    """A calendar's columns as a plain regression, which is alike for series of any dates."""

    def is_dated(node: Any) -> bool:
        return isinstance(node, Regression) and node.made_from == "dates"

    def plain(node: Any) -> Any:
        if not is_dated(node):
            return node
        return Regression(node.regressors, node.names, drifting=node.drifting, name=node.name)

    return jax.tree.map(plain, family, is_leaf=is_dated)
