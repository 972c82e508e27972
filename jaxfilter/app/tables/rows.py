"""The rows of a text file or sheet, packed into one buffer.

As Python strings, the cells of a large file would take ten times its size.
"""

from array import array
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfilter.app.tables import limits

# The line on which a row starts, and its cells.
Row = tuple[int, list[str]]

_CELLS_PER_BLOCK = 100_000


class Rows:
    """Rows of any widths, by position.

    Attributes:
        lines: The line on which each row starts.
        widths: How many cells each has.
        used_widths: The same, without blank cells at the end: 0 for a blank row.
    """

    def __init__(self, rows: Iterable[Row]) -> None:
        # These grow in place, whereas joining arrays at the end would hold everything twice.
        text, ends = bytearray(), array("i", [0])
        lines, widths, used_widths = array("i"), array("i"), array("i")
        for block_lines, block_widths, cells in _blocks(rows):
            packed = pa.array(cells, pa.string())
            block_ends = np.cumsum(pc.binary_length(packed).to_numpy(), dtype="intc")
            ends.frombytes((block_ends + len(text)).tobytes())
            text += "".join(cells).encode()
            limits.check_bytes(len(text), limits.MAX_UNPACKED_BYTES, "unpacks to")
            lines.extend(block_lines)
            widths.extend(block_widths)
            used_widths.frombytes(_used_widths(packed, np.array(block_widths, int)).tobytes())
        self.lines, self.widths, self.used_widths = map(np.asarray, (lines, widths, used_widths))
        self._starts = np.cumsum(self.widths, dtype="intc") - self.widths
        self._cells = pa.StringArray.from_buffers(
            len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(text)
        )

    def __getitem__(self, at: int) -> Row:
        return int(self.lines[at]), self._cells.slice(self._starts[at], self.widths[at]).to_pylist()

    def cells(self, at: np.ndarray, position: np.ndarray | int) -> pd.arrays.ArrowStringArray:
        """Return the cell at that position in each of those rows, or NA where a row is short."""
        places = pa.array(self._starts[at] + position, mask=self.widths[at] <= position)
        return pd.arrays.ArrowStringArray(self._cells.take(places).cast(pa.large_string()))

    def has_cell(self, pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(self._cells, pattern)).as_py())


def cell_at(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


def _blocks(rows: Iterable[Row]) -> Iterator[tuple[list[int], list[int], list[str]]]:
    lines: list[int] = []
    widths: list[int] = []
    cells: list[str] = []
    for line, row in rows:
        lines.append(line)
        widths.append(len(row))
        cells += row
        if len(cells) + len(lines) > _CELLS_PER_BLOCK:
            yield lines, widths, cells
            lines, widths, cells = [], [], []
    yield lines, widths, cells


def _used_widths(cells: pa.Array, widths: np.ndarray) -> np.ndarray:
    filled = np.flatnonzero(pc.binary_length(pc.utf8_trim_whitespace(cells)).to_numpy())
    rows = np.repeat(np.arange(len(widths)), widths)[filled]
    used = np.zeros(len(widths), "int64")
    np.maximum.at(used, rows, filled + 1 - (widths.cumsum() - widths)[rows])
    return used.astype("intc")
