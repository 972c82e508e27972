"""The figure of one column: its returns, and their volatility."""

from matplotlib.figure import Figure

from jaxfilter.app.tasks.columns import Outcome
from jaxfilter.labelled import plots


def draw(name: str, result: Outcome, coverage: float) -> Figure:
    past = result.past
    assert past is not None
    figure = Figure(figsize=(10, 6))
    figure.suptitle(plots.label(name), x=0.01, ha="left", fontweight="bold")
    top, bottom = figure.subplots(2, sharex=True)
    top.set_title("Returns")
    top.axhline(0, color=plots.ESTIMATE, linewidth=0.8)
    plots.points(top, past["return"])
    bottom.set_title(f"Volatility: median and {100 * coverage:.10g}% band")
    plots.line_with_band(bottom, past, "volatility", plots.ESTIMATE)
    if (future := result.future) is not None:
        plots.line_with_band(top, future, "forecast", plots.FORECAST)
        plots.line_with_band(bottom, future, "volatility", plots.FORECAST)
    bottom.set_ylim(bottom=0)
    plots.time_axis(bottom, past.index)
    return figure
