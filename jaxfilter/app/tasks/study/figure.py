"""The figure of one measure: its mean and median over the sweep, and what each method costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from jaxfilter.labelled import plots

_COLOURS = (plots.ESTIMATE, plots.FORECAST, "#009E73", "#CC79A7", plots.FILTERED, plots.DATA)
_MARKERS = "osD^v"  # 5 and 6 share no factor, so 30 methods all look different.
_MAX_TICKS = 12


def draw(
    title: str,
    table: pd.DataFrame,
    points: Sequence[Mapping[str, Any]],
    coverage: float,
    measure: str,
) -> Figure:
    table = table[table["measure"] == measure]
    figure = Figure(figsize=(12, 4.4))
    figure.suptitle(plots.label(title), x=0.01, ha="left", fontweight="bold")
    panels = dict(zip(("mean", "median", "seconds"), figure.subplots(1, 3), strict=True))
    methods = table.groupby("method", sort=False)
    # Points are joined only where they lie along one parameter.
    line = "-" if len(points[0]) == 1 else "none"
    marks, labels = [], []
    for number, (label, rows) in enumerate(methods):
        x = np.arange(len(points)) + 0.3 * ((number + 0.5) / len(methods) - 0.5)
        look = {"color": _COLOURS[number % 6], "marker": _MARKERS[number % 5], "ms": 5, "lw": 1.2}
        for name, axes in panels.items():
            (mark,) = axes.plot(x, rows[name], linestyle=line, **look)
            if name != "seconds":
                ends = rows[[f"{name}_lower", f"{name}_upper"]].replace([np.inf, -np.inf], np.nan)
                axes.vlines(x, *ends.to_numpy().T, color=look["color"], alpha=0.6)
        failures = rows["failures"].sum()
        marks.append(mark)
        labels.append(plots.label(label) + (f" ({failures:,} failed)" if failures else ""))
    for name, axes in panels.items():
        interval = f"{name.title()} {measure}, with {100 * coverage:.10g}% intervals"
        axes.set_title("Seconds, without compilation" if name == "seconds" else interval)
        _scale(axes, table[name].to_numpy())
        _sweep_axis(axes, points)
    figure.legend(marks, labels, loc="outside lower center", ncols=min(len(marks), 5))
    return figure


def _scale(axes: Axes, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if len(values) and 0 < 20 * values.min() < values.max():
        axes.set_yscale("log")
        if values.max() < 300 * values.min():  # the powers of ten alone may be just one
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        # The default labels are mathematical text, which the style turns off.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))


def _sweep_axis(axes: Axes, points: Sequence[Mapping[str, Any]]) -> None:
    ticks = range(0, len(points), -(-len(points) // _MAX_TICKS))
    names = [plots.label(", ".join(map(str, points[at].values()))) for at in ticks]
    is_crowded = sum(map(len, names)) > 36
    axes.set_xticks(ticks, names, rotation=90 if is_crowded else 0)
    axes.set_xlim(-0.4, len(points) - 0.6)
    axes.set_xlabel(plots.label(", ".join(points[0])))
