"""The nowcast task: fit a factor model, estimate the target, and say what moved it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import find_name, listed, quoted
from jaxfilter.app.tasks import columns, estimates, rates
from jaxfilter.app.tasks.nowcast import data
from jaxfilter.app.tasks.nowcast.data import Vintage
from jaxfilter.app.tasks.nowcast.schema import NowcastConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.app.terminal import aligned
from jaxfilter.core.labels import Labels
from jaxfilter.inference.news import MOST_AHEAD, news_of
from jaxfilter.labelled import figures, frames, news
from jaxfilter.labelled.arranging import time_text
from jaxfilter.text import counted

_PRINTED_NEWS = 10
_DRAWN_ROWS = 120


def run(config: NowcastConfig, reserve: Reserve) -> Report:
    frame, quarterly, notes = latest = data.read_vintage(config, config.column or None)
    target = find_name(config.target, frame) if config.target else (quarterly or list(frame))[0]
    row = _row(config, frame[target], target in quarterly)
    frame = frame.reindex(news.lengthened(frame.index, row + 1)) if row >= len(frame) else frame
    columns.check_output_size(*frame.shape[::-1])
    earlier = _earlier(config, latest, frame.index, notes) if config.earlier else None
    reserve(["figure.png", "factors.csv", *["news.png", "news.csv"] * bool(config.earlier)])
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
        y = frame.astype(config.precision)
    try:
        blocks = data.blocks_of(config, frame)
        family = jf.DynamicFactor(config.factors, config.lags, quarterly=quarterly, blocks=blocks)
        with estimates.collected_warnings() as caught:
            fit = jf.fit(family, y, optimizer=jf.EM())
            filled, factors = fit.filled(), fit.components()["factors"]
    except ValueError as error:
        raise InputError(f"The model does not suit the data: {error}.") from None
    except jf.NumericalError as error:
        raise RunError(f"Cannot fit {listed(list(frame))}: {error}.") from None

    # A quarterly series has an estimate for any three months, but only quarters are shown.
    shown = {
        name: own[np.asarray(own.index.month % 3 == 0)] if name in quarterly else own
        for name, own in frames.curves(filled, config.coverage).estimates.items()
    }
    now, when = shown[target].loc[frame.index[row]], time_text(frame.index[row])
    nowcast = {"target": target, "time": when} | now.to_dict()
    lines = [
        f"{columns.heading(list(frame), latest.frame.index)}; {len(quarterly)} quarterly",
        *fit.summary().splitlines()[:2],
        "",
        f"{target} at {when}: {now['mean']:.6g}, with a {100 * config.coverage:.10g}% band from "
        f"{now['lower']:.6g} to {now['upper']:.6g}",
    ]
    summary = estimates.fit_record(fit) | {"columns": list(frame), "quarterly": quarterly}
    summary |= {"coverage": config.coverage, "nowcast": nowcast}
    paths = frames.curves(factors, config.coverage).estimates
    tables = {"factors.csv": _stacked(paths, "factor")}
    since = shown[target].loc[frame.index[-_DRAWN_ROWS:][0] :].index[0]
    recent = {name: x.loc[since:] for name, x in ({target: shown[target]} | paths).items()}
    curves = frames.Curves(recent, {target: frame[target].loc[since:]}, {})
    drawn: dict[str, Any] = {"figure.png": partial(figures.draw, curves, config.coverage)}
    if earlier is not None:
        moved = news_of(
            fit.model,
            earlier.to_numpy(fit.y.dtype),
            Labels.of(earlier),
            y,
            target,
            row,
            lambda _: None,
        )
        table = moved.to_frame().reset_index().rename(columns={"series": "column"})
        tables["news.csv"], drawn["news.png"] = table, partial(news.plot, moved, Figure)
        impacts = {
            kind: table["impact"][table["kind"] == kind].sum() for kind in ("news", "revision")
        }
        summary["news"] = {"before": moved.before, "after": moved.after} | impacts
        lines += ["", str(moved), *_news_lines(table)]
    if levels := rates.trending(frame):
        notes.append(f"{listed(levels)} may not be stationary; try --growth or --difference.")
    series = _stacked(
        {x: own.assign(data=frame[x])[["data", *own]] for x, own in shown.items()}, "column"
    )
    return Report(lines, summary, series, drawn, [*notes, *estimates.as_notes(caught)], tables)


def _row(config: NowcastConfig, target: pd.Series, is_quarterly: bool) -> int:
    if not (seen := np.flatnonzero(target.notna())).size:
        raise InputError(f"{quoted(str(target.name))} has no values.")
    if config.at is None:
        return int(seen[-1]) + (3 if is_quarterly else 1)
    if not isinstance(target.index, pd.DatetimeIndex):
        raise InputError("--at needs a file with dates.")
    try:
        row = news.row_of(target.index, config.at, MOST_AHEAD)
    except ValueError as error:
        raise InputError(f"--at: {error}.") from None
    return row + is_quarterly * (int(seen[-1]) - row) % 3


def _earlier(
    config: NowcastConfig, latest: Vintage, rows: pd.Index, notes: list[str]
) -> pd.DataFrame:
    """On the rows of the latest vintage, and without what that has withdrawn."""
    own = config.model_copy(update={"file": config.earlier})
    earlier = data.read_vintage(own, list(latest.frame))
    if earlier.quarterly != latest.quarterly or not earlier.frame.index.isin(rows).any():
        raise InputError(f"{config.earlier} must have the times and the quarterly columns of FILE.")
    frame = earlier.frame.reindex(rows).where(latest.frame.reindex(rows).notna())
    if (withdrawn := int(earlier.frame.count().sum() - frame.count().sum())) > frame.count().sum():
        raise InputError(f"FILE lacks most of the values of {config.earlier}.")
    if withdrawn:
        notes.append(
            f"Left out {counted(withdrawn, 'value')} that only the earlier vintage has. "
            "Check that the two files are not swapped."
        )
    return frame[list(latest.frame)]


def _stacked(parts: dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    table = pd.concat(parts, names=[name, "time"]).swaplevel().reset_index()
    return table.rename(
        columns={"mean": "estimate", "lower": "estimate_lower", "upper": "estimate_upper"}
    )


def _news_lines(table: pd.DataFrame) -> list[str]:
    largest = table.loc[table["impact"].abs().nlargest(_PRINTED_NEWS).index]
    cells = [
        [
            x.column,
            time_text(x.time),
            x.kind,
            *(f"{v:.4g}" for v in (x.actual, x.expected, x.impact)),
        ]
        for x in largest.itertuples()
    ]
    return (
        aligned([["column", "time", "kind", "actual", "expected", "impact"], *cells])
        if cells
        else []
    )
