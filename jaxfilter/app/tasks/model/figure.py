"""The figure of a model's run: data and forecast, then each state."""

import re

import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.labelled import plots

MAX_PANELS = 6  # of data, and as many of states


def draw(
    title: str,
    series: dict[str, str],
    names: dict[str, str],
    past: pd.DataFrame,
    future: pd.DataFrame,
    coverage: float,
) -> Figure:
    """``series`` holds the data's names, and ``names`` the states', by their headings' endings."""
    shown, states = list(series.items())[:MAX_PANELS], list(names)[:MAX_PANELS]
    figure = Figure(figsize=(10, 0.7 + 2.4 * (len(shown) + len(states))))
    figure.suptitle(plots.label(title), x=0.01, ha="left", fontweight="bold")
    panels = figure.subplots(len(shown) + len(states), sharex=True)
    for axes, (ending, name) in zip(panels, shown, strict=False):
        axes.set_title(plots.label(name))
        plots.points(axes, past[f"data{ending}"], label="Data")
        if len(future):
            plots.line_with_band(
                axes, future, f"forecast{ending}", plots.FORECAST, label="Forecast"
            )
    has_bands = f"filtered{states[0]}_lower" in past
    kind = f"medians and {100 * coverage:.10g}% bands" if has_bands else "modes"
    for axes, ending in zip(panels[len(shown) :], states, strict=True):
        name = _own_name(names[ending]) or ending.replace("_", "")
        axes.set_title(plots.label(f"State {name}".strip()) + f": {kind}")
        plots.line_with_band(axes, past, f"filtered{ending}", plots.FILTERED, label="Filtered")
        plots.line_with_band(axes, past, f"smoothed{ending}", plots.ESTIMATE, label="Smoothed")
    for axes in (panels[0], panels[len(shown)]):
        plots.legend_above(axes)
    plots.time_axis(panels[0], past.index)
    return figure


def _own_name(path: str) -> str:
    """`cases.S[0]` for `x['cases'].S[0]`. A state that has only a number gets no name."""
    dotted = re.sub(r"\['([^']*)'\]", r".\1", path.removeprefix("x"))
    return dotted.removeprefix(".") if "." in dotted else ""
