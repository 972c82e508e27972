"""Higuchi's Figures 2 to 4 for one channel, and images of many before and after."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxfilter.app.tasks.background.layout import Layout
from jaxfilter.app.tasks.background.schema import BackgroundConfig
from jaxfilter.background.removal import Removal
from jaxfilter.background.search import intensity_steps
from jaxfilter.labelled import plots

_MAX_DETECTORS = 3


def channel(name: str, parts: pd.DataFrame, fit: Removal, config: BackgroundConfig) -> Figure:
    figure = Figure(figsize=(11, 11 if fit.detected else 3.5))
    found = f"period {fit.period:.5g}, phase {fit.phase:.1f}°" if fit.detected else "no background"
    figure.suptitle(f"{plots.label(name)}: {found}", x=0.01, ha="left", fontweight="bold")
    panels = figure.subplots(6 if fit.detected else 1, sharex=True, squeeze=False)[:, 0]
    panels[-1].set_title(f"Cleaned data, and the trend with its {100 * config.coverage:.10g}% band")
    plots.points(panels[-1], parts["cleaned"])
    plots.line_with_band(panels[-1], parts, "trend", plots.ESTIMATE, zorder=4)
    plots.time_axis(panels[-1], parts.index)
    if fit.detected:
        data, phase, steps, logs, background = panels[:-1]
        data.set_title("Data")
        plots.line_with_band(data, parts, "data", plots.DATA)
        phase.set(title="Phase, in degrees", yticks=[-180, -90, 0, 90, 180])
        plots.points(phase, pd.Series(fit.phases, parts.index))
        _envelope(steps, logs, parts, fit, int(fit.orders[0]))
        background.set_title("Background")
        plots.line_with_band(background, parts, "background", plots.FORECAST)
    return figure


def _envelope(top: Axes, bottom: Axes, parts: pd.DataFrame, fit: Removal, order: int) -> None:
    excess = (parts["data"] - parts["trend"]).to_numpy(fit.modulation.dtype)
    steps = pd.Series(np.asarray(intensity_steps(excess, fit.modulation, order)), parts.index)
    variance = fit.intensity_ratio * fit.envelope * fit.noise_var
    with np.errstate(divide="ignore"):
        pairs = np.log((steps**2).rolling(2).mean().iloc[1::2]) + np.euler_gamma
        curves = {"up": variance**0.5, "down": -(variance**0.5), "log": np.log(variance)}
    frame = pd.DataFrame(curves, parts.index)
    top.set_title("Rough steps of the intensity, and ± their fitted standard deviation")
    bottom.set_title(
        "Their log variance by pairs, which includes the noise, and the fitted envelope"
    )
    plots.points(top, steps)
    plots.points(bottom, pairs)
    for axes, curve in ((top, "up"), (top, "down"), (bottom, "log")):
        plots.line_with_band(axes, frame, curve, plots.ESTIMATE)


def images(layout: Layout, result: Removal) -> Figure:
    """A row for each of the most affected detectors, or one for a plain table."""
    stages = {"before": layout.frame.to_numpy().T, "after": np.asarray(result.cleaned)}
    count = layout.frame.shape[1]
    groups = np.full(count, "All channels") if layout.detectors is None else layout.detectors
    steps = np.arange(1, count + 1) if layout.steps is None else layout.steps
    removed = pd.Series(np.abs(result.background).mean(1)).groupby(groups).sum()
    chosen = removed.nlargest(_MAX_DETECTORS).index
    figure = Figure(figsize=(13, max(4.5, 3 * len(chosen))))
    grid = figure.subplots(len(chosen), 2, sharex=True, sharey=True, squeeze=False)
    span = len(layout.frame) * layout.dt
    for group, row in zip(chosen, grid, strict=True):
        mine = groups == group
        tables = {
            key: pd.DataFrame(x[mine]).groupby(steps[mine]).mean() for key, x in stages.items()
        }
        levels = tables["before"].index
        norm = PowerNorm(0.5, *np.nanquantile(tables["before"], [0.001, 0.999]))
        for axes, (stage, table) in zip(row, tables.items(), strict=True):
            extent = 0, span, -0.5, len(levels) - 0.5
            image = axes.imshow(
                table, origin="lower", aspect="auto", extent=extent, norm=norm, interpolation="none"
            )
            ticks = range(0, len(levels), -(-len(levels) // 8))
            axes.set_yticks(ticks, [str(levels[at]) for at in ticks])
            axes.set_title(f"{plots.label(group)}, {stage}")
            axes.grid(False)
        row[0].set_ylabel("Column" if layout.steps is None else "Energy step")
        figure.colorbar(image, ax=row, pad=0.01)
    for axes in grid[-1]:
        axes.set_xlabel("Time from the start")
    return figure
