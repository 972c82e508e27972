"""The figure of a result: a panel for each thing that it estimates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfilter.labelled import plots
from jaxfilter.labelled.frames import Curves, curves

MOST_PANELS = 12
# A forecast is drawn after at most this many times its own length of data, or it would be a speck.
_HISTORY, _LEAST_HISTORY = 8, 60


def plot(result: Any, coverage: float) -> Figure:
    return show(curves(result, coverage), coverage)


def show(found: Curves, coverage: float, total: int = 0) -> Figure:
    """As a figure that `pyplot.show` and a notebook know of."""
    from matplotlib import pyplot  # Deferred, as the command line needs no backend.

    return draw(found, coverage, total, pyplot.figure)


def draw(found: Curves, coverage: float, total: int = 0, make: Any = Figure) -> Figure:
    """`found` may be the first few of a `total`."""
    names = [name for name in found.data if name not in found.estimates] + list(found.estimates)
    with panels(max(len(names), total), make) as (figure, column):
        for name, axes in zip(names, column, strict=False):
            axes.set_title(plots.label(name))
            _panel(axes, found.data.get(name), found.estimates.get(name), found, coverage)
        if column[0].get_legend_handles_labels()[0][1:]:
            plots.legend_above(column[0])
    return figure


@contextmanager
def panels(count: int, make: Any) -> Iterator[tuple[Figure, list[Axes]]]:
    shown = min(count, MOST_PANELS)
    with plots.style():
        figure = make(figsize=(9, 2 + 1.6 * shown))
        if count > shown:
            figure.suptitle(f"The first {shown} of {count:,}", x=0.01, ha="left")
        yield figure, list(figure.subplots(shown, squeeze=False)[:, 0])


def drawable(rows: Any) -> Any:
    """With an index that has a place on an axis, and no infinite band."""
    if isinstance(rows.index, pd.PeriodIndex):
        rows = rows.to_timestamp()
    elif rows.index.inferred_type == "date":
        rows = rows.set_axis(pd.DatetimeIndex(rows.index))
    elif rows.index.dtype.kind not in "iufM":
        rows = rows.reset_index(drop=True)
    return rows.replace([np.inf, -np.inf], np.nan)


def _panel(
    axes: Axes, data: pd.Series | None, estimate: Any, found: Curves, coverage: float
) -> None:
    if data is not None:
        data = drawable(data)
        if found.is_forecast and estimate is not None:
            data = data.iloc[-max(_HISTORY * len(estimate), _LEAST_HISTORY) :]
            plots.line(axes, data)
        plots.points(axes, data, label="Data")
        plots.time_axis(axes, data.index)
    if estimate is not None:
        frame = drawable(estimate).rename(columns={"lower": "mean_lower", "upper": "mean_upper"})
        title, color = (
            ("Forecast", plots.FORECAST) if found.is_forecast else ("Estimate", plots.ESTIMATE)
        )
        band = f" and {100 * coverage:.10g}% band" * ("lower" in estimate)
        plots.line_with_band(axes, frame, "mean", color, label=title + band)
        plots.time_axis(axes, frame.index)
        if found.marks is not None and data is not None and len(found.marks):
            marked = frame["mean"][estimate.index.isin(found.marks)]
            plots.points(axes, marked, color=plots.FORECAST, marker="^", ms=9, label="Alarm")
