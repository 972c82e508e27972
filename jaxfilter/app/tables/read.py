"""Reading a file, or a bundled data set, as a table of numbers in time order."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import counted, find_name, is_unnamed, listed, quoted
from jaxfilter.app.tables.files import read_cells
from jaxfilter.app.tables.grid import arrange
from jaxfilter.app.tables.numbers import NumberReader
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.time_column import choose_time
from jaxfilter.app.tables.times import read_times
from jaxfilter.labelled.arranging import continue_index

_DETECT_EVERYTHING = ReadOptions()


@dataclass(frozen=True)
class Table:
    """Observations in time order.

    Attributes:
        frame: float64 columns with NaN for missing, indexed by date, number or row (from 1).
        season: Rows per natural cycle, such as 12 for monthly dates; None if there is none.
        notes: What the reader did to the file, a sentence each, to show to the user.
    """

    frame: pd.DataFrame
    season: float | None
    notes: tuple[str, ...]

    def future(self, steps: int) -> pd.Index:
        """Return the index of the next ``steps`` rows; irregular times go on by the median gap."""
        try:
            return continue_index(self.frame.index, steps)
        except ValueError as error:
            raise InputError(str(error)) from None


def read_table(
    source: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: ReadOptions = _DETECT_EVERYTHING,
    *,
    regular: bool = True,
) -> Table:
    """Read a text, Excel or Parquet file, or the bundled data set of that name.

    Args:
        source: A path or a data set's name. An existing file wins over a data set.
        columns: The columns to read, in order and in any case; the frame uses these spellings.
            None reads every numeric column other than the time.
        options: What to assume about the file instead of detecting it.
        regular: Insert absent rows as missing, and refuse repeated or irregular times.
            If False the rows are only sorted.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.
    """
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {quoted(options.decimal)}.")
    notes: list[str] = []
    cells = read_cells(source, options, notes)
    numbers = NumberReader(cells, options)
    frame = cells.frame
    asked = {} if columns is None else _find_columns(columns, frame)
    roles = choose_time(frame, options.time, asked.values(), numbers, bool(options.date_format))
    blank = frame.isna().all(axis="columns")
    if roles and not blank.all():
        frame = frame[~blank]

    chosen = asked or _numeric_columns(frame.drop(columns=list(roles.values())), numbers, notes)
    # An empty column among others is kept, so that it spoils no work on the rest.
    if frame[list(chosen.values())].isna().all(axis=None):
        raise InputError(f"Column {next(iter(chosen.values()))!r} has no values; choose another.")
    values = pd.DataFrame({label: numbers.read(frame[name]) for label, name in chosen.items()})

    if not roles:
        if options.time is None:
            notes.append("Found no time column, so the rows are taken in file order.")
        if blank.any():
            notes.append(f"Kept {counted(blank.sum(), 'empty row')} as missing.")
        rows = pd.RangeIndex(1, len(values) + 1, name="row")
        return Table(values.set_axis(rows), None, tuple(notes))
    times = read_times(frame, roles, numbers, options.date_format, notes)
    if is_unnamed(str(times.name)):
        times = times.rename("time")
    values, season = arrange(values, times, regular, notes)
    return Table(values, season, tuple(notes))


def _find_columns(columns: Sequence[str], frame: pd.DataFrame) -> dict[str, str]:
    """Map each name as it was asked for to its name in the file."""
    wanted = [columns] if isinstance(columns, str) else columns
    if not wanted:
        raise InputError("Name at least one column to read.")
    found: dict[str, str] = {}
    for label in wanted:
        name = find_name(label, frame.columns)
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
