"""The figure of one column: data and forecast, each component, and the residuals."""

import textwrap

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfilter.app import plots
from jaxfilter.app.tasks.columns import Outcome
from jaxfilter.app.tasks.decompose.printed import model_name

_TITLES = {
    "trend": "Trend",
    "seasonal": "Season",
    "ar": "Autoregression",
    "regression": "Regression",
}


def draw(name: str, result: Outcome, coverage: float) -> Figure:
    past, future, model = result.past, result.future, result.record["model"]
    assert past is not None
    parts = [part for part in _TITLES if part in past]
    # A lone component is the signal, which the first panel shows.
    signal_label = _TITLES[parts[0]] if len(parts) == 1 else "Sum of components"
    panels = parts if len(parts) > 1 else []
    # A forecast that is a sliver of the whole record gets a close-up.
    recent = 0 if future is None else round(max(2 * len(future), 2 * (model["seasonal"] or 0), 20))
    has_close_up = future is not None and len(past) > max(12 * len(future), 3 * recent)

    heights = [2.6, *[1.3] * len(panels), 1.3, *[2.2] * has_close_up]
    figure = Figure(figsize=(10, 0.7 + 1.15 * sum(heights)))
    figure.suptitle(plots.label(name), x=0.01, ha="left", fontweight="bold")
    top, *below = figure.subplots(len(heights), height_ratios=heights)
    title = f"Model: {model_name(model)}; {100 * coverage:.10g}% bands"
    top.set_title(textwrap.fill(title, 60))  # The legend takes the rest of the line.
    _draw_overview(top, past, future, signal_label)
    plots.legend_above(top)

    if has_close_up:
        close_up = below.pop()
        close_up.set_title("Forecast, close up")
        _draw_overview(close_up, past.iloc[-recent:], future, signal_label)
    for axes, part in zip(below, [*panels, "residual"], strict=True):
        axes.sharex(top)
        if part == "residual":
            axes.axhline(0, color=plots.ESTIMATE, linewidth=0.8)
            plots.points(axes, past[part])
        else:
            plots.line_with_band(axes, past, part, plots.ESTIMATE)
        is_blank = past[part].isna().all()
        axes.set_title(_TITLES.get(part, "Residual") + (": undetermined" if is_blank else ""))
    return figure


def _draw_overview(
    axes: Axes, past: pd.DataFrame, future: pd.DataFrame | None, signal_label: str
) -> None:
    plots.points(axes, past["data"], label="Data")
    plots.line_with_band(axes, past, "signal", plots.ESTIMATE, label=signal_label)
    if future is not None:
        plots.line_with_band(axes, future, "forecast", plots.FORECAST, label="Forecast")
    plots.time_axis(axes, past.index)
