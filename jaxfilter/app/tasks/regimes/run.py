"""The regimes task: fit a Markov switching model to each column, and date its regimes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.config.schema import listed_orders
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import find_name, quoted
from jaxfilter.app.tasks import columns, estimates, rates
from jaxfilter.app.tasks.regimes.schema import RegimesConfig
from jaxfilter.app.tasks.report import MAX_FIGURES, Report, Reserve, figure_names
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import regimes
from jaxfilter.labelled.arranging import time_text
from jaxfilter.progress import ProgressBar
from jaxfilter.text import counted

_PRINTED_COLUMNS, _PRINTED_SPELLS = 5, 10


def run(config: RegimesConfig, reserve: Reserve) -> Report:
    table = read_source(config, [*config.column, *config.regressor] if config.column else None)
    X = table.frame[[find_name(name, table.frame) for name in config.regressor]]
    frame, notes = table.frame.drop(columns=list(X)), list(table.notes)
    if frame.empty:
        raise InputError("Every column is a regressor; leave one to model.")
    if config.regressor and config.forecast:
        raise InputError("--forecast cannot be used with --regressor, whose future is not known.")
    columns.check_output_size(frame.shape[1], len(frame) + config.forecast)
    frame = frame.apply(rates.logarithm).diff() if config.growth else frame
    candidates, files = _candidates(config, X), figure_names(list(frame))
    future = table.future(config.forecast) if config.forecast else frame.index[:0]
    reserve([*files.values(), "spells.csv"])

    records, rows, spells, figures, lines = {}, {}, {}, dict[str, Any](), []
    with ProgressBar("Fitting columns") as progress:
        for done, (name, column) in enumerate(frame.items()):
            progress(done, frame.shape[1])
            with estimates.collected_warnings() as caught:
                fit, tried = _chosen(candidates, column.to_numpy(config.precision))
            if fit is None:
                records[name] = {
                    "status": "failed",
                    "message": tried[-1]["message"],
                    "candidates": tried,
                }
                notes.append(f"Could not fit {quoted(name)}: {tried[-1]['message']}.")
                continue
            records[name] = estimates.fit_record(fit) | {
                "regimes": fit.model.regimes,
                "bic": float(fit.bic),
                "expected_durations": fit.model.expected_durations,
                "candidates": tried,
            }
            rows[name], spells[name] = _tables(fit, column, future, config.coverage)
            notes += [f"{quoted(name)}: {text}" for text in estimates.as_notes(caught)]
            if name in files:
                chances = rows[name].filter(like="probability")[: len(column)].to_numpy()
                draw = partial(
                    regimes.plot, {name: column}, chances, frame.index, str(fit.family), Figure
                )
                figures[files[name]] = draw
            if len(rows) <= _PRINTED_COLUMNS:
                lines += _lines(name, fit, tried, spells[name], frame.index)
    if not rows:
        raise RunError(notes[-1])
    if levels := rates.trending(frame):
        notes.append(f"{quoted(levels[0])} may not be stationary; try --growth.")
    if frame.shape[1] > _PRINTED_COLUMNS:
        notes.append(
            f"Printed {_PRINTED_COLUMNS} columns, and drew up to {MAX_FIGURES}; the files have all."
        )
    return Report(
        lines=lines[:-1],
        summary={"coverage": config.coverage, "fits": records},
        series=pd.concat(rows, names=["column", "time"]).swaplevel().reset_index(),
        figures=figures,
        notes=notes,
        tables={"spells.csv": pd.concat(spells, names=["column", None]).reset_index("column")},
    )


def _candidates(config: RegimesConfig, X: pd.DataFrame) -> list[jf.MarkovSwitching]:
    options: Any = {
        "switching": config.switching,
        "regressors": dict(X.reset_index(drop=True)) or None,
    }
    try:
        return [
            jf.MarkovSwitching(k, config.ar, **options)
            for k in listed_orders(config.regimes, [1, 2, 3, 4])
        ]
    except ValueError as error:
        raise InputError(f"The model is not valid: {error}.") from None


def _chosen(
    candidates: list[jf.MarkovSwitching], y: np.ndarray
) -> tuple[Any, list[dict[str, Any]]]:
    """The fit with the lowest BIC, if any, and a record of each candidate."""
    fits, tried = {}, list[dict[str, Any]]()
    for family in candidates:
        try:
            fits[family.regimes] = jf.fit(family, y)
            tried.append({"regimes": family.regimes, "bic": float(fits[family.regimes].bic)})
        except (jf.NumericalError, ValueError) as error:
            tried.append({"regimes": family.regimes, "bic": None, "message": str(error)})
    return min(fits.values(), key=lambda fit: float(fit.bic), default=None), tried


def _tables(
    fit: jf.Fit, column: pd.Series, future: pd.Index, coverage: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    chances, now = np.asarray(fit.regimes()), np.asarray(jf.filter(fit.model, fit.y).regimes)
    past = {"data": column.to_numpy(), "regime": pd.array(chances.argmax(1), "Int64")}
    past |= {f"probability_{k}": x for k, x in enumerate(chances.T)}
    past |= {f"filtered_{k}": x for k, x in enumerate(now.T)}
    rows = pd.DataFrame(past, column.index)
    if len(future):
        ahead = fit.forecast(len(future), quantiles=estimates.band_levels(fit.method, coverage))
        rows = pd.concat(
            [rows, pd.DataFrame(estimates.with_band("forecast", ahead, coverage), future)]
        )
    starts, ends, kinds = regimes.spells(chances)
    spells = {
        "regime": kinds,
        "first": column.index[starts],
        "last": column.index[ends - 1],
        "rows": ends - starts,
    }
    return rows, pd.DataFrame(spells)


def _lines(
    name: str, fit: Any, tried: list[Any], spells: pd.DataFrame, times: pd.Index
) -> list[str]:
    lines = [columns.heading([name], times)]
    if len(tried) > 1:
        scores = (
            f"{x['regimes']}: " + ("no fit" if x["bic"] is None else f"{x['bic']:.1f}")
            for x in tried
        )
        lines.append(f"Chose {counted(fit.model.regimes, 'regime')} by BIC ({', '.join(scores)})")
    cells = [
        [str(x.regime), time_text(x.first), time_text(x.last), str(x.rows)]
        for x in spells.tail(_PRINTED_SPELLS).itertuples()
    ]
    title = f"The last {len(cells)} of {counted(len(spells), 'spell')}"
    return [
        *lines,
        "",
        *fit.summary().splitlines(),
        "",
        title,
        *aligned([list(spells), *cells]),
        "",
    ]
