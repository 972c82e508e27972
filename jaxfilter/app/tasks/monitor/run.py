"""The monitor task on a file: each column's events, and the paper's figure."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.columns import Outcome
from jaxfilter.app.tasks.estimates import failure_record
from jaxfilter.app.tasks.monitor.options import options
from jaxfilter.app.tasks.monitor.schema import MonitorConfig
from jaxfilter.app.tasks.report import Report, Reserve, figure_names
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import plots
from jaxfilter.labelled.arranging import time_text
from jaxfilter.monitor.constants import REPORTED

_MAX_PRINTED_ALARMS = 20


def run(config: MonitorConfig, reserve: Reserve) -> Report:
    if config.state is not None:
        raise InputError("--state works with standard input; pass - as the file.")
    table = read_source(config, config.column or None, regular=config.season is not None)
    frame, names = table.frame, list(table.frame)
    columns.check_output_size(len(names), len(frame))
    reserve([*figure_names(names).values(), "events.csv"])
    results = columns.fit_each(names, lambda name: watched(frame[name], config))
    fitted = {name: result.past for name, result in results.items() if result.past is not None}
    events = pd.concat(_events(name, past) for name, past in fitted.items())
    lines = [columns.heading(names, frame.index), "", *_lines(results, events)]
    report = columns.gathered(results, lines, draw, REPORTED, list(table.notes))
    summary = config.model_dump(include={"quiet_rows", "method", "season"})
    summary["columns"] = report.summary["columns"]
    return dataclasses.replace(report, summary=summary, tables={"events.csv": events})


def watched(data: pd.Series, config: MonitorConfig) -> Outcome:
    if data.isna().all():
        return columns.EMPTY
    times = data.index
    elapsed = (times - times[0]).total_seconds() if isinstance(times, pd.DatetimeIndex) else times
    settings = options(config)
    # A season counts rows, and the table then has one for each period.
    clock = None if config.season else elapsed.to_numpy()
    try:
        with np.errstate(over="ignore"):
            y = data.to_numpy(config.precision)
        found = jax.device_get(jf.monitor.run(y, clock, **settings))
    except jf.NumericalError as error:
        return Outcome(failure_record(error))
    except ValueError as error:
        raise InputError(f"{data.name!r} is too large for {config.precision}: {error}.") from None
    fields: tuple[str, ...] = "change_probability", "outlier_probability", "alarm", "change_index"
    fields += ("noise_var", "discount") * (config.method == "daumer")
    has_begun = np.isfinite(found.level_std) if config.season else data.notna().cummax()
    level = np.where(has_begun, found.level, np.nan)
    past = {"data": data.to_numpy(), "level": level} | {key: getattr(found, key) for key in fields}
    counts = {
        "alarms": found.alarm.sum(),
        "outliers": (found.outlier_probability > REPORTED).sum(),
    }
    cautions = ["{} has too few values, or too little variation, to be watched."]
    return Outcome(
        {"status": "ok", "message": None} | counts,
        past=pd.DataFrame(past, times),
        cautions=cautions * bool(np.isinf(found.level_std[-1]) and not found.alarm.any()),
    )


def _events(name: str, past: pd.DataFrame) -> pd.DataFrame:
    rows = np.flatnonzero(past["alarm"] | (past["outlier_probability"] > REPORTED))
    at, times = past.iloc[rows].reset_index(drop=True), past.index
    began = {
        "change_row": at["change_index"].astype("Int64"),
        "change_time": times[at["change_index"]],
    }
    events = {"column": name, "event": np.where(at["alarm"], "change", "outlier"), "row": rows}
    events |= {"time": times[rows], "value": at["data"]}
    events["probability"] = at["change_probability"].where(at["alarm"], at["outlier_probability"])
    return pd.DataFrame(events).join(pd.DataFrame(began).convert_dtypes()[at["alarm"]])


def _lines(results: dict[str, Outcome], events: pd.DataFrame) -> list[str]:
    shown, more = columns.shown_records(results)
    counts = [
        [name, str(record["alarms"]), str(record["outliers"])] for name, record in shown.items()
    ]
    lines = [*aligned([["column", "alarms", "outliers"], *counts]), *more]
    alarms = events.loc[events["event"] == "change", ["column", "time", "change_time"]]
    cells = [list(map(time_text, row)) for row in alarms[:_MAX_PRINTED_ALARMS].to_numpy()]
    lines += ["", *aligned([["column", "alarm at", "change at"], *cells])] if cells else []
    rest = len(alarms) - len(cells)
    return lines + [f"... and {rest:,} more in events.csv"] * (rest > 0)


def draw(name: str, result: Outcome, threshold: float) -> Figure:
    past = result.past
    assert past is not None
    figure = Figure(figsize=(11, 7))
    figure.suptitle(plots.label(name), x=0.01, ha="left", fontweight="bold")
    signal, change, outlier = figure.subplots(3, sharex=True, height_ratios=[3, 1, 1])
    data, flagged = past["data"], past["outlier_probability"] > REPORTED
    plots.points(signal, data, label="Data")
    plots.line_with_band(signal, past, "level", plots.ESTIMATE, label="Level", zorder=4)
    marks = {"ms": 6, "mew": 1.2, "zorder": 5}
    plots.points(signal, data[flagged], label="Outlier", marker="x", color=plots.FILTERED, **marks)
    plots.points(signal, data[past["alarm"]], label="Alarm", color=plots.FORECAST, **marks)
    plots.legend_above(signal)
    for axes, key, title, level in (
        (change, "change_probability", "Probability of a recent change", threshold),
        (outlier, "outlier_probability", "Probability of an outlier", REPORTED),
    ):
        axes.set(title=title, ylim=(-0.05, 1.05))
        axes.axhline(level, color=plots.FORECAST, linestyle="--", linewidth=0.8)
        plots.line_with_band(axes, past, key, plots.DATA)
    plots.time_axis(outlier, past.index)
    return figure
