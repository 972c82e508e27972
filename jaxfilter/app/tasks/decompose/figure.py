"""The figure of one column: data and forecast, each component, and the one-step errors."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfilter.app.tasks.columns import Outcome
from jaxfilter.app.tasks.decompose.printed import model_name, seasons_of
from jaxfilter.inference.diagnostics import autocorrelations
from jaxfilter.labelled import plots

_TITLES = {
    "seasonal": "Season",
    "ar": "Autoregression",
    "arma": "ARMA",
    "drifting": "Regression with drifting coefficients",
    "adjusted": "Seasonally adjusted",
    "error": "One-step errors, standardised",
}
_MOST_PANELS = 10
# More cycles than this would be one block of ink.
_MOST_CYCLES = 60


def draw(name: str, result: Outcome, coverage: float) -> Figure:
    past, future, model = result.past, result.future, result.record["model"]
    assert past is not None
    banded = [x.removesuffix("_lower") for x in past if x.endswith("_lower")]
    parts = [x for x in banded if x != "signal" and not x.startswith("centred_")]
    # A lone component is the signal, which the first panel shows.
    is_alone = len(parts) == 1 and "exposure" not in model
    signal_label = _title(parts[0], model) if is_alone else "All components"
    panels = [] if is_alone else parts[:_MOST_PANELS]
    panels += ["adjusted"] * ("adjusted" in past) + ["error" if "error" in past else "residual"]
    test = result.record["diagnostics"].get("ljung_box")
    # A forecast that is a sliver of the whole record gets a close-up.
    periods = [period for period, _ in seasons_of(model)]
    recent = 0 if future is None else round(2 * max(len(future), 10, min(periods, default=0)))
    has_close_up = future is not None and len(past) > max(12 * len(future), 3 * recent)

    heights = [2.6, *[1.3] * (len(panels) + bool(test)), *[2.2] * has_close_up]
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
    if test:
        _draw_autocorrelations(below.pop(), past["error"].to_numpy(), test)
    cycles = dict(zip((x for x in parts if x.startswith("seasonal")), periods, strict=True))
    for axes, part in zip(below, panels, strict=True):
        rows, title = past, _title(part, model)
        if len(periods) > 1 and len(past) > _MOST_CYCLES * cycles.get(part, np.inf):
            rows, title = past.iloc[-round(10 * cycles[part]) :], f"{title}: its last 10 periods"
        else:
            axes.sharex(top)
        shown = f"centred_{part}" if f"centred_{part}" in past else part
        if part in parts:
            plots.line_with_band(axes, rows, shown, plots.ESTIMATE)
        else:
            plots.points(axes, rows[part])
        if part in ("error", "residual"):
            axes.axhline(0, color=plots.ESTIMATE, linewidth=0.8)
        is_factor = part in parts and part != "trend" and (model.get("log") or model.get("counts"))
        title += ", as a factor" if is_factor else ""
        axes.set_title(title + (": undetermined" if past[shown].isna().all() else ""))
    return figure


def _title(part: str, model: dict[str, Any]) -> str:
    if part == "trend" and "exposure" in model:
        return "Trend, for each unit of exposure"
    plain = part.replace("seasonal_", "season of ").replace("_", " ")
    return plots.label(_TITLES.get(part, plain[0].upper() + plain[1:]))


def _draw_autocorrelations(axes: Axes, errors: np.ndarray, test: dict[str, Any]) -> None:
    lags, limit = np.arange(1, test["lags"] + 1), 1.96 / np.sqrt(np.isfinite(errors).sum())
    axes.axhspan(-limit, limit, color=plots.ESTIMATE, alpha=0.22, linewidth=0)
    heights, width = autocorrelations(errors, len(lags)), min(3, 300 / len(lags))
    axes.vlines(lags, 0, heights, color=plots.DATA, linewidth=width)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(
        "Their autocorrelation at each lag, and the 95% band of white noise; "
        f"Ljung-Box p = {test['p_value']:.3f}"
    )


def _draw_overview(
    axes: Axes, past: pd.DataFrame, future: pd.DataFrame | None, signal_label: str
) -> None:
    plots.points(axes, past["data"], label="Data")
    plots.line_with_band(axes, past, "signal", plots.ESTIMATE, label=signal_label)
    if future is not None:
        plots.line_with_band(axes, future, "forecast", plots.FORECAST, label="Forecast")
    plots.time_axis(axes, past.index)
