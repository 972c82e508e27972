"""Reading a file as many series, each on its own times."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfilter.app.tables import limits
from jaxfilter.app.tables.grid import located
from jaxfilter.app.tables.observations import read_observations
from jaxfilter.app.tables.options import DETECT_EVERYTHING, ReadOptions
from jaxfilter.app.tables.read import Table
from jaxfilter.labelled.arranging import Layout, TimesError, lay_out


def read_panel(
    source: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: ReadOptions = DETECT_EVERYTHING,
) -> dict[str, Table]:
    """Return a table of one column for each series, from its first value to its last.

    The arguments and the names of the series are those of ``read_table``. Each table has its own
    step and season, and its notes are the file's followed by its own. A series with no values, or
    with repeated or irregular times, has a ``problem``, and its values as the file gave them.

    Raises:
        InputError: The file as a whole cannot be read.
    """
    notes: list[str] = []
    found = read_observations(source, columns, options, notes)
    limits.check_count(len(found.series), limits.MAX_SERIES, "series")
    times, lines = pd.Index(found.times_or_rows()), found.values.index
    codes = np.zeros(len(times), int) if found.ids is None else found.ids.codes
    own_rows = pd.Series(codes).groupby(codes).indices
    values = {name: column.to_numpy() for name, column in found.values.items()}
    panel, cells = {}, 0
    # Slices of one index of names: making one for each frame is slow.
    names = pd.Index(list(found.series))
    for at, (name, (column, code)) in enumerate(found.series.items()):
        rows = own_rows.get(code, np.arange(0))
        own_times, own_values = times[rows], values[column][rows]
        present = ~np.isnan(own_values)
        try:
            kept, layout, own_notes = _own_layout(own_times, present, found.times is not None)
        except TimesError as error:
            cause = located(error, lines[rows]) if present.any() else "The series has no values"
            frame = pd.DataFrame({name: own_values}, own_times)
            panel[name] = Table(frame, None, tuple(notes), cause[0].lower() + cause[1:])
            continue
        cells += len(layout.index)
        limits.check_count(cells, limits.MAX_CELLS, "cells")
        placed = np.full(len(layout.index), np.nan)
        placed[layout.places] = own_values[kept][layout.order]
        frame = pd.DataFrame(placed[:, None], layout.index, names[at : at + 1], copy=False)
        panel[name] = Table(frame, layout.season or found.season, (*notes, *own_notes))
    return panel


def _own_layout(
    times: pd.Index, present: np.ndarray, has_times: bool
) -> tuple[np.ndarray, Layout, list[str]]:
    """Return the rows to keep, where they go, and notes.

    Empty cells may be gaps, or only pad a yearly series among monthly ones. They are padding if
    the values lie on a coarser grid without them.
    """
    stamps = times.to_numpy()
    span = present
    if present.any():
        span = (stamps >= stamps[present].min()) & (stamps <= stamps[present].max())
    may_be_padded = has_times and (span != present).any()
    readings, failure = [], None
    for marks in (span, present) if may_be_padded else (span,):
        kept = np.flatnonzero(marks)
        notes: list[str] = []
        try:
            readings.append((kept, lay_out(times if marks.all() else times[kept], notes), notes))
        except TimesError as error:
            error.rows = kept[error.rows].tolist()
            failure = error
    if failure is not None and not readings:
        raise failure
    return min(readings, key=lambda reading: len(reading[1].index))
