"""Why an estimate moved between two vintages of the data (Bańbura and Modugno 2014).

The estimate is linear in the data, so the weight of each value is its derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter import verbs
from jaxfilter.arguments import specialised
from jaxfilter.backend.programs import compiled
from jaxfilter.core import checks
from jaxfilter.core.labels import Labelled, Labels, Summary, as_table, index_of, is_dated, labelled
from jaxfilter.core.pytree import replace, static
from jaxfilter.inference.updating import joined
from jaxfilter.methods.kalman import Kalman, lean
from jaxfilter.models.linear import LinearGaussian

MOST_AHEAD = 10_000


class News(Labelled):
    """The `impacts` add up to `after - before`. Each is its weight times `actual - expected`.

    Revisions count first. What is `expected` of a revised value is its old one, and of a new value
    its estimate from the revised data.
    """

    before: Float[Array, ""]
    after: Float[Array, ""]
    actual: Float[Array, "T n"]  # this and the next two are NaN where nothing changed
    expected: Float[Array, "T n"]
    weights: Float[Array, "T n"]
    impacts: Float[Array, "T n"]
    is_revision: Bool[Array, "T n"]
    target: str = static(default="")

    def to_frame(self, coverage: float = 0.95) -> Any:
        """A row for each new or revised value, by time and series. It has no bands."""
        return labelled("news").to_frame(self)

    def plot(self, coverage: float = 0.95) -> Any:
        """A bar for the impact of each series."""
        return labelled("news").plot(self)

    def __str__(self) -> str:
        revisions = float(jnp.where(self.is_revision, self.impacts, 0).sum())
        change = float(self.after - self.before)
        return (
            f"{self.target}: {float(self.before):.6g} before, {float(self.after):.6g} after; "
            f"{change - revisions:+.4g} from news, {revisions:+.4g} from revisions"
        )

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()


def news_of(
    model: Any,
    y: Any,
    labels: Labels,
    later: Any,
    series: Any,
    at: Any,
    check: Callable[[np.ndarray], None],
) -> News:
    if model.rows is not None:
        raise TypeError("news needs a model with no regressors")
    y, new, labels = np.asarray(y), *_later(np.asarray(y), labels, as_table(later))
    check(new)
    column = _column(series, labels, y.shape[1])
    if isinstance(at, int | np.integer):
        row = checks.whole_number("at", at, -len(new), len(new) + MOST_AHEAD)
        row += len(new) * (row < 0)
    elif is_dated(labels.rows):
        row = labelled("news").row_of(labels.rows, at, MOST_AHEAD)
    else:
        raise TypeError(f"the data have no dates, so at must be the number of a row; got {at!r}")
    rows = max(len(new), row + 1)
    if labels.rows is not None and rows > len(new):
        labels = labels._replace(rows=labelled("news").lengthened(labels.rows, rows))
    old, new = (np.pad(x, ((0, rows - len(x)), (0, 0)), constant_values=np.nan) for x in (y, new))
    found = _news(specialised(model), old, new, np.int32(row), np.int32(column))
    name = labels.series[column] if labels.series else f"column {column}"
    return replace(found, target=f"{name} at {labels.of_row(row)}", labels=labels)


def _later(y: np.ndarray, labels: Labels, later: Any) -> tuple[np.ndarray, Labels]:
    """A value that `later` lacks stays as it was."""
    if is_dated(labels.rows) and is_dated(index_of(later)):
        return joined(y, labels, later, True, revising=True)[:2]
    both, labels, _ = joined(y, labels, later, True)
    later, rows = both[len(y) :], len(both) - len(y)
    if rows < len(y):
        raise ValueError(f"later must have the fit's {len(y):,} rows and any more; got {rows:,}")
    later[: len(y)] = np.where(np.isnan(later[: len(y)]), y, later[: len(y)])
    return later, labels._replace(rows=None if labels.rows is None else labels.rows[:rows])


def _column(series: Any, labels: Labels, count: int) -> int:
    if not isinstance(series, str):
        return checks.whole_number("series", series, -count, count - 1) % count
    if not labels.series:
        raise TypeError(
            f"the data have no names, so series must be a column's place; got {series!r}"
        )
    return labels.series.index(checks.one_of("series", series, labels.series))


@compiled()
def _news(model: LinearGaussian, old: Array, new: Array, row: Array, column: Array) -> News:
    def estimate(y: Array) -> tuple[Array, Array]:
        signal = verbs.smooth(model, y, lean(Kalman()), save="mean", readout=model.observation).mean
        offset = 0 if model.observation_offset is None else model.observation_offset
        filled = jnp.where(jnp.isnan(y), signal + offset, y)
        return filled[row, column], filled

    revised = jnp.where(jnp.isnan(old), jnp.nan, new)
    vintages = jnp.stack([old, revised, new])
    (values, filled), weights = lax.map(jax.value_and_grad(estimate, has_aux=True), vintages)
    is_new, is_revision = jnp.isnan(old) & ~jnp.isnan(new), ~jnp.isnan(old) & (new != old)
    changed = is_new | is_revision
    parts = new, jnp.where(is_new, filled[1], old), jnp.where(is_new, weights[2], weights[1])
    actual, expected, weight = (jnp.where(changed, x, jnp.nan) for x in parts)
    impacts = jnp.where(changed, weight * (actual - expected), 0)
    return News(values[0], values[2], actual, expected, weight, impacts, is_revision)
