"""Reading a file, or a bundled data set, as a table of numbers in time order."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.grid import arrange, arrange_long
from jaxfilter.app.tables.observations import read_observations
from jaxfilter.app.tables.options import DETECT_EVERYTHING, ReadOptions
from jaxfilter.labelled.arranging import continue_index


@dataclass(frozen=True)
class Table:
    """Observations in time order.

    Attributes:
        frame: float64 columns with NaN for missing, indexed by date, number or row (from 1).
        season: Rows per natural cycle, such as 12 for monthly dates; None if there is none.
        notes: What the reader did to the file, a sentence each, to show to the user.
        problem: Why this series of a panel cannot be used, as a clause; None if it can.
    """

    frame: pd.DataFrame
    season: float | None
    notes: tuple[str, ...]
    problem: str | None = None

    def future(self, steps: int) -> pd.Index:
        """Return the index of the next ``steps`` rows; irregular times go on by the median gap."""
        try:
            return continue_index(self.frame.index, steps)
        except ValueError as error:
            raise InputError(str(error)) from None


def read_table(
    source: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: ReadOptions = DETECT_EVERYTHING,
    *,
    regular: bool = True,
) -> Table:
    """Read a text, Excel or Parquet file, or the bundled data set of that name.

    A long table (``options.id``) gives a column for each series, on the union of their times.

    Args:
        source: A path or a data set's name. An existing file wins over a data set.
        columns: The columns to read, in order and in any case; the frame uses these spellings.
            None reads every numeric column other than the time. In a long table they may also
            name series.
        options: What to assume about the file instead of detecting it.
        regular: Insert absent rows as missing, and refuse repeated or irregular times.
            If False the rows are only sorted.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.
    """
    notes: list[str] = []
    found = read_observations(source, columns, options, notes)
    if found.ids is not None:
        frame, season = arrange_long(found, regular, notes)
    elif found.times is not None:
        frame, season = arrange(found.values, found.times, regular, notes)
    else:
        rows = pd.RangeIndex(1, len(found.values) + 1, name="row")
        frame, season = found.values.set_axis(rows), found.season
    return Table(frame, season, tuple(notes))
