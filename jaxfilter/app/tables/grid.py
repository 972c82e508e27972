"""Putting a file's rows in time order, with messages that name its lines."""

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import ROW_ORDER, quoted
from jaxfilter.app.tables.observations import Observations
from jaxfilter.labelled.arranging import RepeatedTimesError, TimesError, lay_out, time_text
from jaxfilter.labelled.clocks import on_one_clock

# With a larger share of repeated times, the rows are several series and not one with slips.
_MOST_SLIPS = 0.25


def arrange(
    values: pd.DataFrame, times: pd.Series, regular: bool, notes: list[str]
) -> tuple[pd.DataFrame, float | None]:
    """Return the values, which are indexed by line, indexed by time instead, and the season."""
    try:
        layout = lay_out(pd.Index(times), notes, regular)
    except TimesError as error:
        raise InputError(f"{located(error, times.index)}; {_remedy(error, times)}.") from None
    limits.check_shape(len(layout.index), len(values.columns))
    placed = np.full((len(values.columns), len(layout.index)), np.nan)
    for target, (_, column) in zip(placed, values.items(), strict=True):
        target[layout.places] = column.to_numpy()[layout.order]
    return pd.DataFrame(placed.T, layout.index, values.columns, copy=False), layout.season


def arrange_long(
    found: Observations, regular: bool, notes: list[str]
) -> tuple[pd.DataFrame, float | None]:
    """Return a column for each series of a long table on the union of times, and the season."""
    assert found.ids is not None
    codes = pd.unique(np.array([code for _, code in found.series.values()]))
    rows = np.flatnonzero(np.isin(found.ids.codes, codes))
    times, ids = found.times_or_rows().iloc[rows], found.ids.codes[rows]
    keys = pd.DataFrame({"time": on_one_clock(pd.Index(times), notes, ids), "id": ids})
    # Where times may repeat, a series' second value at a time goes in a second row.
    keys["turn"] = keys.groupby(["id", "time"], sort=False).cumcount()
    if regular and keys["turn"].any():
        second = int(keys["turn"].to_numpy().astype(bool).argmax())
        first = int(((ids == ids[second]) & (times == times.iloc[second])).to_numpy().argmax())
        raise InputError(
            f"Lines {times.index[first]} and {times.index[second]} have the same time, "
            f"{time_text(times.iloc[second])}, in the series "
            f"{quoted(found.ids.categories[ids[second]])}; keep one row for each time."
        )
    moments = keys.groupby(["time", "turn"]).ngroup().to_numpy()
    firsts = np.unique(moments, return_index=True)[1]
    try:
        layout = lay_out(pd.Index(keys["time"].iloc[firsts], name=times.name), notes, regular)
    except TimesError as error:
        raise InputError(
            f"{located(error, times.index[firsts])}; correct them, or choose series that share "
            "a step with --column."
        ) from None
    limits.check_shape(len(layout.index), len(found.series))
    places = layout.places[np.argsort(layout.order)][moments]
    placed = np.full((len(found.series), len(layout.index)), np.nan)
    own_rows = keys.groupby("id").indices
    values = {name: column.to_numpy()[rows] for name, column in found.values.items()}
    for target, (column, code) in zip(placed, found.series.values(), strict=True):
        own = own_rows.get(code, [])
        target[places[own]] = values[column][own]
    return pd.DataFrame(placed.T, layout.index, list(found.series), copy=False), layout.season


def located(error: TimesError, lines: pd.Index) -> str:
    """Return the cause, with the lines that show it."""
    if isinstance(error, RepeatedTimesError):
        first, second = lines[error.rows]
        return f"Lines {first} and {second} have the same time, {error.times[0]}"
    pair = zip(error.times, lines[error.rows], strict=True)
    return error.template.format(*(f"{time} (line {line})" for time, line in pair))


def _remedy(error: TimesError, times: pd.Series) -> str:
    fix = "keep one row for each time" if isinstance(error, RepeatedTimesError) else "correct them"
    if times.duplicated().sum() > max(1, _MOST_SLIPS * len(times)):
        return f"{fix}, or name each row's series in a column and pass that to --id"
    # In any other order, numbering the rows would give a wrong series.
    return f"{fix}, or {ROW_ORDER}" if times.is_monotonic_increasing else fix
