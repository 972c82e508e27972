"""The variance task: smooth each column's variance, and draw it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.columns import Outcome
from jaxfilter.app.tasks.estimates import failure_record
from jaxfilter.app.tasks.report import Report, Reserve, figure_names
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.tasks.variance.schema import VarianceConfig
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import plots


def run(config: VarianceConfig, reserve: Reserve) -> Report:
    table = read_source(config, config.column or None)
    frame, names = table.frame, list(table.frame)
    columns.check_output_size(len(names), len(frame))
    reserve(figure_names(names).values())
    results = columns.fit_each(names, lambda name: _smoothed(frame[name], config))
    shown, more = columns.shown_records(results)
    rows = [["column", "smoothness", "lowest variance", "highest variance"]]
    for name, record in shown.items():
        numbers = record["params"]["smoothness"], record["lowest"], record["highest"]
        rows.append([name, *(f"{number:.4g}" for number in numbers)])
    lines = [columns.heading(names, frame.index), "", *aligned(rows), *more]
    return columns.gathered(results, lines, _draw, config.coverage, list(table.notes))


def _smoothed(data: pd.Series, config: VarianceConfig) -> Outcome:
    centred = data
    for _ in range(config.differences):
        centred = centred.diff()
    # The mean of a constant can differ from it by rounding.
    centred = (centred - centred.mean()) * (centred.nunique() > 1)
    unit = centred.abs().max() or 1.0  # so that float32 can hold any data
    try:
        y = (centred / unit).to_numpy(config.precision)
        result = jf.background.changing_variance(y, order=config.order)
    except jf.NumericalError as error:
        return Outcome(failure_record(error))
    logs = np.array([result.mean, *result.interval(config.coverage)], float).T
    with np.errstate(over="ignore"):
        band = np.exp(logs + 2 * np.log(unit))
    past = pd.DataFrame(band, data.index, ["variance", "variance_lower", "variance_upper"])
    record: dict[str, object] = {
        "status": "ok",
        "message": None,
        "params": {"smoothness": result.smoothness},
    }
    record |= {"abic": result.abic, "lowest": band[:, 0].min(), "highest": band[:, 0].max()}
    return Outcome(record, past=pd.DataFrame({"data": data, "centred": centred}).join(past))


def _draw(name: str, result: Outcome, coverage: float) -> Figure:
    past = result.past
    assert past is not None
    figure = Figure(figsize=(10, 6))
    figure.suptitle(plots.label(name), x=0.01, ha="left", fontweight="bold")
    top, bottom = figure.subplots(2, sharex=True)
    top.set_title("Centred data, and ± 2 standard deviations")
    plots.points(top, past["centred"])
    for sign in (2, -2):
        plots.line_with_band(top, sign * past[["variance"]] ** 0.5, "variance", plots.ESTIMATE)
    bottom.set_title(f"log₁₀ variance, with its {100 * coverage:.10g}% band")
    plots.line_with_band(bottom, np.log10(past.filter(like="variance")), "variance", plots.ESTIMATE)
    plots.time_axis(bottom, past.index)
    return figure
