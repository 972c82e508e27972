"""The news between two vintages, as a frame and a figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.labelled import plots
from jaxfilter.labelled.aligning import following

_MOST_BARS = 25


def row_of(index: pd.Index, at: Any, most_ahead: int) -> int:
    """The last time step in the period that `at` names, which may come after `index`."""
    try:
        span = pd.Period(at) if isinstance(at, str | pd.Period) else None
        first, last = (span.start_time, span.end_time) if span else (pd.Timestamp(at),) * 2
    except (TypeError, ValueError):
        raise ValueError(f"at must be a row, or a date such as '2016-09'; got {at!r}") from None
    ahead, times = 1, _starts(lengthened(index, len(index) + 1))
    while times[-1] <= last and ahead < most_ahead:
        ahead *= 4
        times = _starts(lengthened(index, len(index) + ahead))
    if times.to_period("M").is_unique:  # a month may be dated by any of its days
        times, first = times.to_period("M").start_time, first.to_period("M").start_time
    if not (inside := np.flatnonzero((times >= first) & (times <= last))).size:
        raise ValueError(f"no time step of the data, or of the next {most_ahead:,}, is in {at}")
    return int(inside[-1])


def lengthened(index: pd.Index, rows: int) -> pd.Index:
    return index.append(following(index, rows - len(index)))


def to_frame(news: Any) -> pd.DataFrame:
    rows, columns = np.nonzero(~np.isnan(news.actual))
    times = rows if news.labels.rows is None else news.labels.rows[rows]
    names = np.array(news.labels.series, object)[columns] if news.labels.series else columns
    fields = {"actual": news.actual, "expected": news.expected, "weight": news.weights}
    data = (
        {"kind": np.where(news.is_revision, "revision", "news")} | fields | {"impact": news.impacts}
    )
    index = pd.MultiIndex.from_arrays([times, names], names=["time", "series"])
    return pd.DataFrame({name: np.asarray(x)[rows, columns] for name, x in data.items()}, index)


def plot(news: Any, make: Any = plots.pyplot_figure) -> Figure:
    frame = to_frame(news)
    impacts = frame.groupby(["series", "kind"])["impact"].sum().unstack(fill_value=0.0)
    impacts = impacts.reindex(columns=["news", "revision"], fill_value=0.0)
    impacts = impacts.loc[impacts.abs().sum(axis=1).sort_values(ascending=False).index]
    if len(impacts) > _MOST_BARS:
        others = impacts.iloc[_MOST_BARS - 1 :]
        impacts = pd.concat(
            [impacts.iloc[: _MOST_BARS - 1], others.sum().to_frame(f"{len(others)} others").T]
        )
    with plots.style():
        figure = make(figsize=(9, 1.8 + 0.3 * len(impacts)))
        axes, places = figure.subplots(), np.arange(len(impacts))
        axes.barh(places - 0.2, impacts["news"], 0.4, color=plots.ESTIMATE, label="News")
        axes.barh(places + 0.2, impacts["revision"], 0.4, color=plots.FILTERED, label="Revisions")
        axes.axvline(0, color=plots.DATA, linewidth=0.8)
        axes.set_yticks(places, list(map(plots.label, impacts.index)))
        axes.set(xlabel="Impact", ylim=(len(impacts) - 0.4, -0.6), xmargin=0.05)
        axes.set_title(
            f"{plots.label(news.target)}: from {float(news.before):.4g} to {float(news.after):.4g}"
        )
        plots.legend_above(axes)
    return figure


def _starts(index: pd.Index) -> pd.DatetimeIndex:
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    return times.tz_localize(None)
