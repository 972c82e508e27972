"""A file's rows as numbers, each with its time and series, still in file order."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import Cells, find_name, is_unnamed, listed, quoted
from jaxfilter.app.tables.date_parts import yearly_averages
from jaxfilter.app.tables.files import read_cells
from jaxfilter.app.tables.ids import id_columns, read_ids, refuse_if_long
from jaxfilter.app.tables.numbers import NumberReader
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.sentinels import note_sentinels
from jaxfilter.app.tables.time_column import choose_time, season_of_labels
from jaxfilter.app.tables.times import read_times
from jaxfilter.app.tables.workbooks import SAVE_FORMULAS
from jaxfilter.text import counted


@dataclass(frozen=True)
class Observations:
    """Rows indexed by line.

    Attributes:
        values: float64 columns.
        times: Dates or numbers, or None if the rows have only their order.
        ids: The series of each row, if the table is long.
        series: The name of each series to read, with its column and its id's code (0 if none).
        season: What labels such as months' names show, if there are no times.
    """

    values: pd.DataFrame
    times: pd.Series | None
    ids: pd.Categorical | None
    series: dict[str, tuple[str, int]]
    season: float | None

    def times_or_rows(self) -> pd.Series:
        """Return the times, or else each row's number within its series."""
        if self.times is not None:
            return self.times
        codes = np.zeros(len(self.values), int) if self.ids is None else self.ids.codes
        rows = pd.Series(codes, self.values.index).groupby(codes).cumcount() + 1
        return rows.rename("row")


def read_observations(
    source: str | os.PathLike[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    notes: list[str],
) -> Observations:
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {quoted(options.decimal)}.")
    if columns is not None and not columns:
        raise InputError("Name at least one column to read.")
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    try:
        return _observations(read_cells(source, options, notes), wanted, options, notes)
    except InputError as error:
        # Notes are lost with an error, and formulas without values may well be its cause.
        causes = [note for note in notes if note.endswith(SAVE_FORMULAS)]
        if causes:
            raise InputError(" ".join([str(error), *causes])) from None
        raise


def _observations(
    cells: Cells, wanted: list[str], options: ReadOptions, notes: list[str]
) -> Observations:
    numbers = NumberReader(cells, options)
    frame = cells.frame
    id_names = ["series"] if cells.is_across else id_columns(options.id, frame.columns)
    # In a long table, a name that is no column's may be that of a series.
    in_file = {name.casefold() for name in frame}
    picked = [name for name in wanted if id_names and name.casefold() not in in_file]
    asked = _find_names([name for name in wanted if name not in picked], frame.columns, "column")
    if both := set(asked.values()) & set(id_names):
        raise InputError(f"Column {both.pop()!r} names the series; choose another as the values.")

    blank = frame.isna().all(axis="columns").to_numpy()
    filled = frame[~blank] if blank.any() and not blank.all() else frame
    ids = read_ids(filled[id_names], notes) if id_names else None
    roles = _time_roles(filled.drop(columns=id_names), ids, cells, asked.values(), numbers, options)
    if roles or id_names:
        frame = filled
    if "year" in roles:
        averages = yearly_averages({role: frame[name] for role, name in roles.items()})
        if averages.any() and not averages.all():
            notes.append(f"Skipped {counted(averages.sum(), 'row')} of yearly averages.")
            frame, ids = frame[~averages], None if ids is None else ids[~averages]
    others = frame.drop(columns=[*roles.values(), *id_names])

    chosen = asked or _numeric_columns(others, numbers, notes)
    # An empty column among others is kept, so that it spoils no work on the rest.
    if frame[list(chosen.values())].isna().all(axis=None):
        raise InputError(f"Column {next(iter(chosen.values()))!r} has no values; choose another.")
    times, season = None, None
    if roles:
        mixed = ids is not None and not cells.is_across
        timed = replace(cells, frame=frame)
        times = read_times(timed, roles, numbers, options.date_format, mixed, notes)
        if ids is None and options.id is None:
            refuse_if_long(others, times, asked.values(), numbers)
    elif options.time is None:
        notes.append("Found no time column, so the rows are taken in file order.")
        season = season_of_labels(others) if ids is None else None
    if frame is not filled:
        notes.append(f"Kept {counted(blank.sum(), 'empty row')} as missing.")

    read = {label: numbers.read(frame[name]) for label, name in chosen.items()}
    values = pd.DataFrame(read, copy=False)
    if flagged := [name for name in chosen.values() if name in numbers.flagged]:
        notes.append(
            f"Dropped the flags after numbers, such as the p of '1.5 p', in {listed(flagged)}."
        )
    note_sentinels(values, notes)
    return Observations(values, times, ids, _series(list(values), ids, picked), season)


def _time_roles(
    frame: pd.DataFrame,
    ids: pd.Categorical | None,
    cells: Cells,
    values: Collection[str],
    numbers: NumberReader,
    options: ReadOptions,
) -> dict[str, str]:
    if cells.is_across and (options.time or "").casefold() != "none":
        return {"time": "time"}
    if ids is not None:  # Only within one series do times behave as times.
        frame = frame[ids.codes == np.bincount(ids.codes).argmax()]
    return choose_time(frame, options.time, values, numbers, bool(options.date_format))


def _series(
    columns: list[str], ids: pd.Categorical | None, picked: list[str]
) -> dict[str, tuple[str, int]]:
    if ids is None:
        return {column: (column, 0) for column in columns}
    series = {
        label if len(columns) == 1 else f"{label}: {column}": (column, code)
        for code, label in enumerate(ids.categories)
        for column in columns
    }
    found = _find_names(picked, series, "column or series")
    return {label: series[name] for label, name in found.items()} or series


def _find_names(wanted: list[str], names: Collection[str], kind: str) -> dict[str, str]:
    """Map each name as it was asked for to its name in the file."""
    found: dict[str, str] = {}
    for label in wanted:
        name = find_name(label, names, kind)
        if name in found.values():
            raise InputError(f"Column {name!r} is named twice; name it once.")
        found[label] = name
    return found


def _numeric_columns(
    frame: pd.DataFrame, numbers: NumberReader, notes: list[str]
) -> dict[str, str]:
    numeric = {name: name for name in frame if numbers.is_numeric(frame[name])}
    # A delimiter at the end of each line makes an empty, unnamed column that nobody would miss.
    others = [
        name
        for name in frame
        if name not in numeric and not (is_unnamed(name) and frame[name].isna().all())
    ]
    if not numeric:
        if not others:
            raise InputError("The file has only times; if they are the data, pass --time none.")
        filled = frame[others[0]].dropna()
        if filled.empty:
            raise InputError(f"No column holds numbers: {quoted(others[0])} has no values.")
        raise InputError(
            f"No column holds numbers: line {filled.index[0]} has {quoted(filled.iloc[0])} under "
            f"{quoted(others[0])}; check the file, or pass --delimiter or --missing."
        )
    if others:
        notes.append(f"Left out columns that are empty or not numeric: {listed(others)}.")
    return numeric
