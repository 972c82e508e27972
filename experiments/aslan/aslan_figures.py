"""The thesis's tables as a picture, and its Figure 1."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfilter.labelled import plots

_COLOURS = {"EKF": plots.FORECAST, "DQF": plots.ESTIMATE, "SIR": "#009E73"}


def tables(table: pd.DataFrame) -> Figure:
    groups = table.groupby("source")
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure = Figure(figsize=(11, 0.5 + 3.2 * rows))
    figure.suptitle(
        "Mean error at the thesis's number of runs: printed (crosses), our median and 95% range",
        x=0.01,
        ha="left",
    )
    for number, (source, part) in enumerate(groups, start=1):
        axes = figure.add_subplot(rows, columns, number, title=source, xlabel="var(w)")
        for shift, (method, own) in zip((-0.12, 0.12), part.groupby("method"), strict=True):
            x, colour = own["state_var"] + shift, _COLOURS[method]
            axes.vlines(x, own["typical_lower"], own["typical_upper"], colour, lw=5, alpha=0.35)
            axes.plot(x, own["typical"], "o", color=colour, ms=4, label=method)
            axes.plot(x, own["printed"], "x", color=plots.DATA)
        variances = part["state_var"].unique()
        axes.set(xticks=variances, xlim=(variances[0] - 0.5, variances[-1] + 0.5))
        if part["typical_upper"].max() > 50 * part["typical_lower"].min():
            _logarithmic(axes)
        plots.legend_above(axes)
    return figure


def levels(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 4.2))
    figure.suptitle("Figure 1: error against quantisation level, at var(w) = 5", x=0.01, ha="left")
    titles = {
        "typical": "Mean of 20 runs: median, 95% range",
        "median": "Single runs: median, 95% interval",
    }
    x = np.arange(1, len(table))
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for method, own in table.groupby("method"):
            # The EKF has one row, which no level changes.
            frame = own.iloc[np.minimum(x, len(own)) - 1].set_index(x)
            plots.line_with_band(axes, frame, name, _COLOURS[method], label=method)
        axes.set(title=title, xlabel="Points that stand for w")
        plots.legend_above(axes)
    _logarithmic(figure.axes[0])
    return figure


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
