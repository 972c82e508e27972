"""The figure of a result: a panel for each thing that it estimates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfilter.labelled import plots, regimes
from jaxfilter.labelled.frames import Curves, curves
from jaxfilter.labelled.plots import drawable, panels

# A forecast is drawn after at most this many times its own length of data, or it would be a speck.
_HISTORY, _LEAST_HISTORY = 8, 60
# The share of an adaptive path's rows that may run off its panel.
_SETTLING = 0.15


def plot(result: Any, coverage: float) -> Figure:
    return show(curves(result, coverage), coverage)


def show(found: Curves, coverage: float, total: int = 0) -> Figure:
    return draw(found, coverage, total, plots.pyplot_figure)


def draw(found: Curves, coverage: float, total: int = 0, make: Any = Figure) -> Figure:
    """`found` may be the first few of a `total`."""
    if found.regimes is not None:
        series = found.data | {name: x["mean"] for name, x in found.estimates.items()}
        return regimes.plot(
            series, found.regimes.to_numpy(), found.regimes.index, found.title, make
        )
    names = [name for name in found.data if name not in found.drawn] + list(found.drawn)
    with panels(max(len(names), total), make, found.title) as (figure, column):
        for name, axes in zip(names, column, strict=False):
            axes.set_title(plots.label(name))
            _panel(axes, found.data.get(name), found.drawn.get(name), found, coverage)
            if name in found.probabilities:
                axes.set_ylim(-0.03, 1.03)
        if column[0].get_legend_handles_labels()[0][1:]:
            plots.legend_above(column[0])
    return figure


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
            ("Forecast", plots.FORECAST) if found.is_forecast else (found.legend, plots.ESTIMATE)
        )
        band = f" and {100 * coverage:.10g}% band" * ("lower" in estimate)
        plots.line_with_band(axes, frame, "mean", color, label=title + band)
        plots.time_axis(axes, frame.index)
        if found.alarms:
            began, raised = np.transpose(found.alarms)
            plots.rules(axes, frame.iloc[raised], label="Alarm")
            plots.rules(axes, frame.iloc[began], color=plots.DATA, ls=":", label="Start of change")
        if found.settles:
            _scale_to(axes, frame.iloc[int(_SETTLING * len(frame)) :])


def _scale_to(axes: Axes, frame: pd.DataFrame) -> None:
    low, high = frame.min().min(), frame.max().max()
    if low < high:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
