"""The figure of a backtest."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.labelled import plots
from jaxfilter.labelled.plots import drawable

_MOST_SERIES, _MOST_ORIGINS = 4, 40
# The model's dots lie over the naive forecast's rings, so both show where their scores are equal.
_LOOKS: tuple[dict[str, Any], ...] = (
    {"color": plots.FORECAST, "marker": ".", "zorder": 3},
    {"color": plots.DATA, "marker": "o", "ms": 7, "mfc": "none", "linewidth": 0.8},
)


def draw_backtest(
    forecasts: pd.DataFrame,
    data: dict[Hashable, pd.Series],
    by_step: pd.DataFrame,
    coverage: float,
    make: Any,
) -> Figure:
    names = list(data)[:_MOST_SERIES]
    with plots.style():
        figure = make(figsize=(9, 3.4 + 1.8 * len(names)))
        if len(data) > len(names):
            title = f"The first {len(names)} of {len(data):,} series, and the scores of all"
            figure.suptitle(title, x=0.01, ha="left")
        grid = figure.add_gridspec(len(names) + 1, 2)
        for at, name in enumerate(names):
            axes, own = figure.add_subplot(grid[at, :]), forecasts[forecasts["series"] == name]
            shown = drawable(data[name].iloc[-max(3 * own["time"].nunique(), 40) :])
            plots.line(axes, shown)
            plots.points(axes, shown, label="Data")
            paths = [x.set_index("time")["mean"] for _, x in own.groupby("origin", sort=False)]
            for number, path in enumerate(paths[:: -(-len(paths) // _MOST_ORIGINS)]):
                title = "" if number else "Forecast from each origin"
                look = {"color": plots.FORECAST, "linewidth": 1.1, "marker": "." * (len(path) == 1)}
                plots.line(axes, drawable(path), label=title, **look)
            axes.set_title(plots.label(name))
            plots.time_axis(axes, shown.index)
        plots.legend_above(figure.axes[0])
        titles = {"MASE": "MASE", "coverage": f"Coverage of the {100 * coverage:.10g}% band"}
        for at, (score, title) in enumerate(titles.items()):
            axes = figure.add_subplot(grid[-1, at])
            for name, look in zip(by_step.columns.unique(0), _LOOKS, strict=True):
                axes.plot(by_step[name, score], label=name.capitalize(), **look)
            top = 1.08 * (np.nan_to_num(by_step.xs(score, axis=1, level=1)).max() if at == 0 else 1)
            axes.set(title=title, xlabel="Steps ahead", ylim=(0, top or 1))
            axes.set_xlim(0.5, by_step.index.max() + 0.5)
            plots.time_axis(axes, by_step.index)
        axes.axhline(coverage, color=plots.ESTIMATE, linestyle="--", linewidth=1, label="Promised")
        axes.legend(loc="lower left")
    return figure
