"""The auto task: fit each series, or add rows to a saved fit, and forecast."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.read import Table
from jaxfilter.app.tasks import columns, estimates
from jaxfilter.app.tasks.auto import data
from jaxfilter.app.tasks.auto.schema import AutoConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.app.terminal import aligned
from jaxfilter.core.labels import with_labels
from jaxfilter.families.family import columns_of
from jaxfilter.forecasting.automatic import AutoFit
from jaxfilter.forecasting.fitting import fitted
from jaxfilter.forecasting.panel import PanelFit, appended, forecast_curves
from jaxfilter.labelled import figures
from jaxfilter.labelled.arranging import time_text
from jaxfilter.labelled.panels import Roles
from jaxfilter.labelled.plots import MOST_PANELS
from jaxfilter.labelled.tables import stacked

_FIGURE, _FIT = "figure.png", "fit.json"
_MAX_PRINTED_STEPS = 12


def run(config: AutoConfig, reserve: Reserve) -> Report:
    notes: list[str] = []
    options, saved = data.options_of(config), _load(config.fit) if config.fit else None
    regressors = config.regressor or _regressors_of(saved)
    tables = data.read_series(config, regressors, notes)
    rows = sum(len(table.frame) + config.forecast for table in tables.values())
    columns.check_output_size(1, rows)
    reserve([_FIGURE, *[_FIT] * config.save_fit])
    with data.reported(notes):
        if saved is None:
            fits = fitted(
                data.histories_of(tables, regressors), options, None, None, Roles(config.id)
            )
        else:
            fits = _updated(saved, tables)
        ends = (1 - config.coverage) / 2, (1 + config.coverage) / 2
        ahead = fits.forecast(config.forecast, quantiles=ends)
    failures, future = fits.failures | ahead.failures, ahead.to_frame(config.coverage)
    records = {str(name): _record(fit) for name, fit in fits.items()}
    for name, reason in fits.refusals.items():
        records[str(name)]["refusal"] = reason
    refusals = {name: f"{x}; the earlier fit is kept" for name, x in fits.refusals.items()}
    records |= {str(name): {"status": "failed", "message": x} for name, x in failures.items()}
    shown = forecast_curves(fits, ahead, config.coverage, MOST_PANELS)
    only = next(iter(fits.values())) if len(records) == 1 else fits
    return Report(
        lines=_lines(fits, future),
        summary={"coverage": config.coverage, "columns": records},
        series=_series(fits, future),
        figures={_FIGURE: partial(figures.draw, shown, config.coverage, len(fits))},
        notes=notes
        + data.failure_notes(refusals, "update")
        + data.failure_notes(failures, "forecast"),
        files={_FIT: partial(jf.save, only)} if config.save_fit else {},
    )


def _load(path: str) -> Any:
    try:
        saved = jf.load(path)
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{error}.") from None
    is_one = isinstance(saved, AutoFit) or (isinstance(saved, jf.Fit) and saved.y.shape[1] == 1)
    if not (is_one or isinstance(saved, PanelFit)):
        raise InputError(f"{path!r} holds no fit of one series or of a panel.")
    return saved


def _regressors_of(saved: Any) -> list[str]:
    fit = next(iter(saved.values())) if isinstance(saved, PanelFit) else saved
    holder = fit.family if isinstance(fit, jf.Fit) else fit
    held = columns_of(holder) if holder is not None else []
    return [name for x in held if x.argument == "regressors" for name in x.names]


def _updated(saved: Any, tables: dict[str, Table]) -> PanelFit:
    if not isinstance(saved, PanelFit):
        name = next(iter(tables)) if len(tables) == 1 else saved.labels.name
        if name not in tables:
            raise InputError("The saved fit is of one series; name its column with --column.")
        rows = pd.RangeIndex(len(saved.y)) if saved.labels.rows is None else saved.labels.rows
        saved = PanelFit({name: with_labels(saved, saved.labels, rows=rows)}, {})
        tables = {name: tables[name]}
    names = {str(name): name for name in (*saved, *saved.failures)}
    frames = {}
    for name, table in tables.items():
        frame = table.frame
        if frame.index.name == "row":  # which starts again from 1 in each file
            frame = frame.set_axis(pd.RangeIndex(len(frame)))
        frames[names.get(name, name)] = table.problem or frame
    return appended(saved, frames, lambda _: None)


def _record(fit: Any) -> dict[str, Any]:
    if not isinstance(fit, AutoFit):
        return estimates.fit_record(fit)
    chosen = {
        "seasons": fit.seasons,
        "log": fit.log,
        "weights": fit.weights,
        "reasons": fit.reasons,
    }
    return {"status": "ok", "message": None, "observations": np.sum(~np.isnan(fit.y))} | chosen


def _series(fits: PanelFit, future: pd.DataFrame) -> pd.DataFrame:
    """Each series' data and then its forecast, with the headings of ``decompose``."""
    lengths, names = [len(fit.y) for fit in fits.values()], np.array(list(map(str, fits)), object)
    values = np.concatenate([np.asarray(fit.y)[:, 0] for fit in fits.values()])
    times = stacked([*(fit.labels.rows for fit in fits.values()), future.index.get_level_values(1)])
    owners = np.arange(len(fits))
    owners = np.append(owners.repeat(lengths), owners.repeat(len(future) // len(fits)))
    headings = {"mean": "forecast", "lower": "forecast_lower", "upper": "forecast_upper"}
    parts = pd.DataFrame({"data": values}), future[list(headings)].rename(columns=headings)
    table = pd.concat(parts, ignore_index=True)
    table.insert(0, "column", names[owners])
    table.insert(0, "time", times)
    return table.iloc[owners.argsort(kind="stable")]


def _lines(fits: PanelFit, future: pd.DataFrame) -> list[str]:
    if len(fits) > 1:
        return (
            PanelFit(fits.fits, {}, fits.roles)
            .summary()
            .replace(", and 0 failed", "", 1)
            .splitlines()
        )
    (fit,) = fits.values()
    shown = future.droplevel(0)[["mean", "lower", "upper"]]
    shown = (
        shown
        if len(shown) <= _MAX_PRINTED_STEPS
        else shown.iloc[np.r_[: _MAX_PRINTED_STEPS - 1, -1]]
    )
    cells = [[time_text(t), *(f"{x:.6g}" for x in row)] for t, *row in shown.itertuples()]
    return [
        *fit.summary().splitlines(),
        "",
        *aligned([["time", "forecast", "lower", "upper"], *cells]),
    ]
