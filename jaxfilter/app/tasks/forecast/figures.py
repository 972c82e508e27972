"""The figures of the forecasts, and of the coefficients as rows arrived."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfilter.labelled import plots

MAX_PANELS = 12
MAX_PATH_COLUMNS = 5


def forecasts(frames: dict[str, pd.DataFrame], rows: int, title: str) -> Figure:
    shown = list(frames)[:MAX_PANELS]
    figure = Figure(figsize=(11, 0.9 + 2.1 * len(shown)))
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    grid = figure.subplots(len(shown), 2, sharex="col", squeeze=False, width_ratios=[3, 2])
    recent = max(2 * (len(frames[shown[0]]) - rows), 16)
    for name, (whole, close_up) in zip(shown, grid, strict=True):
        past, future = frames[name].iloc[:rows], frames[name].iloc[rows:]
        whole.set_title(plots.label(name))
        _column(whole, past, future)
        _column(close_up, past.iloc[-recent:], future)
    plots.legend_above(max(grid[:, 1], key=lambda axes: len(axes.lines)))
    return figure


def _column(axes: Axes, past: pd.DataFrame, future: pd.DataFrame) -> None:
    plots.points(axes, past["data"], label="Data")
    gaps = past["data"].isna().to_numpy()
    if gaps.any():  # Each stretch is joined to the values on its sides.
        near = np.convolve(gaps, np.ones(3))[1:-1] > 0
        filled = past.filter(like="filled").mul(np.where(near, 1, np.nan), axis=0)
        plots.line_with_band(axes, filled, "filled", plots.ESTIMATE, label="Filled")
    if past["withheld"].notna().any():
        plots.points(axes, past["withheld"], label="Withheld", marker="x", mew=1, ms=5)
    if len(future):
        last = past.filter(like="filled").iloc[-1:].rename(columns=_as_forecast)
        joined = pd.concat([last, future])
        plots.line_with_band(axes, joined, "forecast", plots.FORECAST, label="Forecast")
    plots.time_axis(axes, past.index)


def _as_forecast(heading: str) -> str:
    return heading.replace("filled", "forecast")


def paths(
    means: np.ndarray, errors: np.ndarray, fitted: np.ndarray, table: pd.DataFrame, kind: str
) -> Figure:
    """Draw the first lag's matrix. ``means`` and ``errors`` have shape (T, n, n)."""
    names = [plots.label(name)[:18] for name in table.columns[:MAX_PATH_COLUMNS]]
    figure = Figure(figsize=(max(8, 2.8 * len(names)), max(4, 0.8 + 1.9 * len(names))))
    title = f"Effect of each lagged {kind}: adaptive estimate ± 2 s.e., and the full fit (dashed)"
    figure.suptitle(title, x=0.01, ha="left", fontsize=11)
    grid = figure.subplots(len(names), len(names), sharex=True, squeeze=False)
    for (i, j), axes in np.ndenumerate(grid):
        mean = np.where(np.isfinite(errors[:, i, j]), means[:, i, j], np.nan)
        lower, upper = mean - 2 * errors[:, i, j], mean + 2 * errors[:, i, j]
        frame = pd.DataFrame({"b": mean, "b_lower": lower, "b_upper": upper}, index=table.index)
        plots.line_with_band(axes, frame, "b", plots.ESTIMATE)
        axes.axhline(fitted[i, j], color=plots.FORECAST, linestyle="--", linewidth=1)
        # The first rows swing widely, and would flatten the rest.
        settled = np.append(frame.iloc[len(frame) // 6 :].dropna(), fitted[i, j])
        if margin := np.ptp(settled) / 10:
            axes.set_ylim(settled.min() - margin, settled.max() + margin)
        axes.set_title(f"{names[j]} → {names[i]}")
        plots.time_axis(axes, table.index, narrow=True)
    return figure
