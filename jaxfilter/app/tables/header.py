"""Finding the header among titles, remarks and units."""

import re
from itertools import zip_longest

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import FLAG, plain, quoted
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.rows import Row, cell_at
from jaxfilter.app.tables.time_column import has_time_name
from jaxfilter.text import counted

_NUMBER = re.compile(
    r"(?i)[-+($€£¥ ]*(?:[.,]?\d[\d.,:' ]*(?:e[-+]?\d+)?|inf|infinity)[-)%$€£¥ ]*|true|false"
    rf"|(?-i:-?\d[\d.,]*{FLAG})"
)
_REMARK = re.compile(r"(?i)```|#(?!n/a|div/0|value!|ref!|name\?|num!|null!)")


def looks_like_value(cell: str) -> bool:
    cell = plain(cell).strip()
    return len(cell) < 100 and (_NUMBER.fullmatch(cell) is not None or looks_like_date(cell))


def is_remark(cells: list[str]) -> bool:
    return _REMARK.match(cells[0]) is not None


def note_skipped(skipped: list[Row], notes: list[str]) -> None:
    if skipped:
        first = quoted(" ".join(skipped[0][1]).strip())
        notes.append(f"Skipped {counted(len(skipped), 'line')} above the data, from {first}.")


def find_header(
    sample: list[Row], missing: frozenset[str], notes: list[str]
) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line on which the data starts."""
    value_columns = _value_columns(sample, missing)

    def values_in(cells: list[str]) -> int:
        return sum(looks_like_value(cell_at(cells, position)) for position in value_columns)

    def is_data(cells: list[str]) -> bool:
        # pandas writes ",0,1,2" above the columns of a frame that has no names.
        if is_remark(cells) or cells == ["", *map(str, range(len(cells) - 1))]:
            return False
        blanks = sum(cell_at(cells, at).strip().lower() in missing for at in value_columns)
        return 0 < values_in(cells) >= len(value_columns) - blanks

    start = next((at for at, (_, cells) in enumerate(sample) if is_data(cells)), None)
    if start is None:
        if len(sample) == 1:
            raise InputError("The file has no rows of numbers.")
        return sample[0][1], sample[1][0]
    width = len(sample[start][1])

    def fitness(row: Row) -> tuple[bool, int, bool, bool, int]:
        line, cells = row
        # Units come in brackets, or as a dash.
        names = [
            cell for cell in cells[:width] if not re.fullmatch(r"\s*(\(.*\)|\[.*]|-)?\s*", cell)
        ]
        timed = any(map(has_time_name, cells)) and not values_in(cells)
        # A number among the words suggests flawed data, such as "about 5".
        wordy = not any(looks_like_value(word) for cell in cells for word in cell.split())
        # Titles stand above the header, but units ("yr" under "year") stand below it.
        return not is_remark(cells), len(names), timed, wordy, -line if timed else line

    def may_be_header(cells: list[str]) -> bool:
        if is_remark(cells):  # NumPy writes its header as a remark.
            names = [cell for cell in cells if cell != "#"]
            return len(names) == width and not values_in(names) and "```" not in cells[0]
        first = cell_at(cells, value_columns[0])
        return not looks_like_value(first) and not (width == 1 and first.lower() in missing)

    header = max(
        (row for row in sample[:start] if may_be_header(row[1])), key=fitness, default=None
    )
    # A flawed or empty first row is still data, to be reported or kept like any other.
    while start > 0 and sample[start - 1] is not header:
        cells = sample[start - 1][1]
        empty = all(cell_at(cells, at).strip().lower() in missing for at in value_columns)
        flawed = values_in(cells) or (width == 1 and any(map(looks_like_value, cells[0].split())))
        if is_remark(cells) or not (flawed or (empty and cell_at(cells, 0).strip())):
            break
        start -= 1
    if header is None:
        note_skipped(sample[:start], notes)
        return None, sample[start][0]
    names, used = _stacked(header, sample[:start])
    note_skipped([row for row in sample[:start] if row not in used], notes)
    return names, sample[start][0]


def _stacked(header: Row, above_data: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the names that a header of several rows gives, and the rows that gave them.

    pandas writes a row for each level of the names, then one that names only the first column.
    """
    first, *names = header[1]
    last = above_data[-1]
    names_index = len(last[1]) > 1 and has_time_name(last[1][0]) and not "".join(last[1][1:])
    levels = [
        (line, cells)
        for line, cells in above_data
        if len(cells) == len(header[1]) and all(cells[1:]) and not is_remark(cells)
    ]
    has_repeats = len(set(names)) < len(names)
    if header not in levels or len(levels) < 2 or not (has_repeats or names_index):
        return header[1], [header]
    # A row that never varies adds nothing, unless it is plainly the header by naming the time.
    telling = [row for row in levels if len(set(row[1][1:])) > 1 or has_time_name(row[1][0])]
    levels = telling or levels[:1]
    names = [" ".join(parts) for parts in zip(*(cells[1:] for _, cells in levels), strict=True)]
    if names_index:
        return [last[1][0], *names], [*levels, last]
    return [first, *names], levels


def _value_columns(sample: list[Row], missing: frozenset[str]) -> list[int]:
    """Return the positions of the columns that hold numbers or dates, judged below any title."""
    rows = [cells for _, cells in sample if not is_remark(cells)]
    rows = rows[len(rows) // 2 :][:50]
    limits.check_shape(len(rows), max(map(len, rows), default=0))
    positions = []
    for position, column in enumerate(zip_longest(*rows, fillvalue="")):
        present = [cell for cell in column if cell.strip().lower() not in missing]
        if present and sum(map(looks_like_value, present)) >= len(present) / 2:
            positions.append(position)
    return positions
