"""The forecast task: choose and fit a VARMA model, then fill and forecast every column."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.config.schema import listed_orders
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import listed
from jaxfilter.app.tasks import columns, estimates, hints
from jaxfilter.app.tasks.forecast import figures
from jaxfilter.app.tasks.forecast.data import Data, prepare
from jaxfilter.app.tasks.forecast.estimate import filled_and_forecast
from jaxfilter.app.tasks.forecast.schema import ForecastConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.terminal import aligned
from jaxfilter.core.lags import companion
from jaxfilter.forecasting import advice
from jaxfilter.labelled.arranging import time_text
from jaxfilter.recursive.varma import fewest_rows
from jaxfilter.text import counted

MAX_CANDIDATES = 24
MAX_COEFFICIENTS_TIMES_ROWS = 50_000_000
_FIGURES = "figure.png", "coefficients.png"
_MAX_PRINTED_STEPS = 12


def run(config: ForecastConfig, reserve: Reserve) -> Report:
    table = read_source(config, config.column or None)
    frame, notes = table.frame, list(table.notes)
    columns.check_output_size(frame.shape[1], len(frame) + config.forecast)
    data, candidates = prepare(frame, config), _candidates(config, *frame.shape)
    reserve(_FIGURES)
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
        y = data.stationary.astype(config.precision)
    try:
        with estimates.collected_warnings() as caught:
            choice = jf.select(candidates, y)
        fit, family = choice.best, candidates[choice.index]
        frames = filled_and_forecast(fit, data, table.future(config.forecast), config.coverage)
        drawn, adaptive = _paths(fit, family, data, config)
    except (jf.NumericalError, ValueError) as error:
        raise RunError(f"Cannot fit {listed(list(frame))}: {error}.") from None

    tried = [
        {"ar": other.p, "ma": other.q, "aic": aic, "chosen": other is family}
        for other, aic in zip(candidates, choice.aic.tolist(), strict=True)
    ]
    about = {"columns": list(frame), "model": {"ar": family.p, "ma": family.q}, "candidates": tried}
    title = f"{family}, with {100 * config.coverage:.10g}% bands"
    series = pd.concat(frames, names=["column", "time"]).swaplevel().reset_index()
    return Report(
        lines=_lines(choice, frames, data),
        summary=estimates.fit_record(fit)
        | about
        | {"coverage": config.coverage, "adaptive": adaptive},
        series=series if config.withhold else series.drop(columns="withheld"),
        figures={_FIGURES[0]: partial(figures.forecasts, frames, len(frame), title)} | drawn,
        notes=[
            *notes,
            *estimates.as_notes(caught),
            *_cautions(fit, len(frames)),
            *_hints(data, table.season),
        ],
    )


def _candidates(config: ForecastConfig, rows: int, series: int) -> list[jf.VARMA]:
    families = [
        jf.VARMA(p, q)
        for p in listed_orders(config.ar, auto=[1, 2])
        for q in listed_orders(config.ma, auto=[0, 1])
    ]
    if len(families) > MAX_CANDIDATES:
        raise InputError(
            f"The orders make {len(families)} candidates, and the limit is {MAX_CANDIDATES}; "
            "list fewer."
        )
    try:
        size = series * families[-1].equation_size(series)
    except ValueError as error:
        raise InputError(f"{error}. Choose fewer with --column.") from None
    if size * rows > MAX_COEFFICIENTS_TIMES_ROWS:
        raise InputError(
            f"{size:,} coefficients times {rows:,} rows is over {MAX_COEFFICIENTS_TIMES_ROWS:,}, "
            "the limit; use fewer columns, lags or rows."
        )
    return families


def _paths(fit: jf.Fit, family: jf.VARMA, data: Data, config: ForecastConfig) -> tuple[Any, Any]:
    """The figure of the adaptive estimates, and their last values."""
    if not family.p + family.q or len(fit.y) < fewest_rows(family, fit.y.shape[1]):
        return {}, None
    options: Any = {"estimator": config.estimator, "forgetting": config.forgetting}
    paths = jf.adaptive.varma(fit.y, family.p, family.q, **options)
    last = {
        key: np.asarray(getattr(paths, key))[-1] for key in ("ar", "ma", "intercept", "noise_cov")
    }
    name, kind = ("ar", "value") if family.p else ("ma", "shock")
    means, errors = (np.asarray(getattr(paths, key))[:, 0] for key in (name, f"{name}_errors"))
    fitted = np.asarray(fit.params[name])[0]
    return {
        _FIGURES[1]: partial(figures.paths, means, errors, fitted, data.table, kind)
    }, options | last


def _cautions(fit: jf.Fit, series: int) -> list[str]:
    notes = []
    if "ar" in fit.params and np.abs(np.linalg.eigvals(companion(fit.params["ar"]))).max() > 0.99:
        notes.append(
            "The fit is barely stationary, and its forecasts return to the mean. "
            "For a column with a trend, use --difference."
        )
    if series > figures.MAX_PATH_COLUMNS:
        notes.append(
            f"The figures show up to {figures.MAX_PANELS} columns, and the coefficients of the "
            f"first {figures.MAX_PATH_COLUMNS}."
        )
    return notes


def _hints(data: Data, season: float | None) -> list[str]:
    logs, drifts, seasonal = [], [], []
    levels = pd.DataFrame(data.levels, data.known.index, data.known.columns)
    for at, (name, column) in enumerate(levels.iloc[:, : figures.MAX_PANELS].items()):
        period = hints.lacking_season(column, season, ())
        seasonal += [name] * bool(period)
        logs += [name] * (not data.logged[at] and hints.favours_logs(column, period))
        drifts += [name] * (
            not data.differenced[at] and advice.has_drift(column.to_numpy(), period)
        )
    sentences = {
        "The changes of {} grow with the level, so logarithms would fit better; try --log.": logs,
        "{} moves steadily, but the forecast returns to the mean; try --difference.": drifts,
        "{} has a season, which this model lacks; try the command auto or decompose.": seasonal,
    }
    return [text.format(listed(names)) for text, names in sentences.items() if names]


def _lines(choice: Any, frames: dict[str, pd.DataFrame], data: Data) -> list[str]:
    rows, gaps = len(data.table), int(data.known.isna().sum().sum())
    lines = [f"{columns.heading(list(frames), data.table.index)}; filled {counted(gaps, 'value')}"]
    lines += ["", *str(choice).splitlines()] if len(choice.candidates) > 1 else []
    lines += ["", *choice.best.summary().splitlines()[:2]]
    shown = pd.DataFrame({name: frame["forecast"].iloc[rows:] for name, frame in frames.items()})
    shown = shown.iloc[:_MAX_PRINTED_STEPS, : figures.MAX_PANELS]
    cells = [[time_text(t), *(f"{x:.6g}" for x in row)] for t, row in shown.iterrows()]
    return [*lines, "", *aligned([["forecast", *shown], *cells])] if cells else lines
