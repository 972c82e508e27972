"""Finding the header and the data among titles, remarks, units and totals."""

import re
from itertools import zip_longest

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import TEXT, Row, counted, distinct_names, plain, quoted
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.time_column import has_time_name

_SAMPLE_ROWS = 500
_NUMBER = re.compile(
    r"(?i)[-+($€£¥ ]*(?:[.,]?\d[\d.,:' ]*(?:e[-+]?\d+)?|inf|infinity)[-)%$€£¥ ]*|true|false"
)
_REMARK = re.compile(r"(?i)```|#(?!n/a|div/0|value!|ref!|name\?|num!|null!)")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|average|mean|summe|gesamt):?")


def looks_like_value(cell: str) -> bool:
    cell = plain(cell).strip()
    return len(cell) < 100 and (_NUMBER.fullmatch(cell) is not None or looks_like_date(cell))


def find_table(
    rows: list[Row], delimiter: str | None, missing: frozenset[str], notes: list[str]
) -> pd.DataFrame:
    """Return the data rows as columns of text, named by the header and indexed by line."""
    filled = [row for row in rows if "".join(row[1]).strip()]
    if not filled:
        raise InputError("The file is empty.")
    header, first_line = _find_header(filled[:_SAMPLE_ROWS], missing, notes)
    body = [row for row in filled if row[0] >= first_line and not _is_remark(row[1])]
    _drop_footer(body, len((header or filled[0])[1]), notes)
    if not body:
        raise InputError("The file has no rows of numbers.")

    if header is None:
        names = [""] * max(len(cells) for _, cells in body)
        notes.append("Found no header, so the columns are called column1, column2 and so on.")
    else:
        names = [header[1][0].removeprefix("# "), *header[1][1:]]
        if delimiter == " " and names[0] == "#":
            del names[0]
    if delimiter is None:  # A sheet's rows end at their last filled cell.
        names += [""] * (max(len(cells) for _, cells in body) - len(names))
    limits.check_shape(len(body), len(names))
    _check_widths(body, len(names), delimiter, notes)

    # Where there is no time column, a row of empty cells is a missing observation.
    first, last = body[0][0], body[-1][0]
    if len(filled) < len(rows):
        body += [
            (line, cells)
            for line, cells in rows
            if first < line < last
            and not "".join(cells).strip()
            and (delimiter is None or max(len(cells), 1) >= len(names))
        ]
        body.sort()
    frame = pd.DataFrame(
        {
            name: pd.array([_cell(cells, position) for _, cells in body], dtype=TEXT)
            for position, name in enumerate(distinct_names(names, notes))
        }
    )
    return frame.set_axis([line for line, _ in body])


def _find_header(
    sample: list[Row], missing: frozenset[str], notes: list[str]
) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the line on which the data starts."""
    value_columns = _value_columns(sample, missing)

    def values_in(cells: list[str]) -> int:
        return sum(looks_like_value(_cell(cells, position)) for position in value_columns)

    def is_data(cells: list[str]) -> bool:
        # pandas writes ",0,1,2" above the columns of a frame that has no names.
        if _is_remark(cells) or cells == ["", *map(str, range(len(cells) - 1))]:
            return False
        blanks = sum(_cell(cells, at).strip().lower() in missing for at in value_columns)
        return 0 < values_in(cells) >= len(value_columns) - blanks

    start = next((at for at, (_, cells) in enumerate(sample) if is_data(cells)), None)
    if start is None:
        if len(sample) == 1:
            raise InputError("The file has no rows of numbers.")
        return sample[0], sample[1][0]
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
        return not _is_remark(cells), len(names), timed, wordy, -line if timed else line

    def may_be_header(cells: list[str]) -> bool:
        if _is_remark(cells):  # NumPy writes its header as a remark.
            names = [cell for cell in cells if cell != "#"]
            return len(names) == width and not values_in(names) and "```" not in cells[0]
        first = _cell(cells, value_columns[0])
        return not looks_like_value(first) and not (width == 1 and first.lower() in missing)

    header = max(
        (row for row in sample[:start] if may_be_header(row[1])), key=fitness, default=None
    )
    # A flawed or empty first row is still data, to be reported or kept like any other.
    while start > 0 and sample[start - 1] is not header:
        cells = sample[start - 1][1]
        empty = all(_cell(cells, at).strip().lower() in missing for at in value_columns)
        flawed = values_in(cells) or (width == 1 and any(map(looks_like_value, cells[0].split())))
        if _is_remark(cells) or not (flawed or (empty and _cell(cells, 0).strip())):
            break
        start -= 1
    skipped = [row for row in sample[:start] if row is not header]
    if skipped:
        first = quoted(" ".join(skipped[0][1]).strip())
        notes.append(f"Skipped {counted(len(skipped), 'line')} above the data, from {first}.")
    return header, sample[start][0]


def _value_columns(sample: list[Row], missing: frozenset[str]) -> list[int]:
    """Return the positions of the columns that hold numbers or dates, judged below any title."""
    rows = [cells for _, cells in sample if not _is_remark(cells)]
    rows = rows[len(rows) // 2 :][:50]
    limits.check_shape(len(rows), max(map(len, rows), default=0))
    positions = []
    for position, column in enumerate(zip_longest(*rows, fillvalue="")):
        present = [cell for cell in column if cell.strip().lower() not in missing]
        if present and sum(map(looks_like_value, present)) >= len(present) / 2:
            positions.append(position)
    return positions


def _drop_footer(body: list[Row], width: int, notes: list[str]) -> None:
    while body and width > 1:
        line, cells = body[-1]
        above = body[-2][1] if len(body) > 1 else []
        # "Total" under a date or number ends the table; in a column of labels it is a label.
        is_summary = any(
            _SUMMARY.fullmatch(cell.strip())
            and (looks_like_value(_cell(above, at)) or _is_other_summary(_cell(above, at), cell))
            for at, cell in enumerate(cells)
        )
        is_label = _used_width(above) > 1 and not looks_like_value(above[0]) and len(cells) > 1
        is_footnote = _used_width(cells) == 1 and not (looks_like_value(cells[0]) or is_label)
        if not (is_footnote or is_summary):
            return
        notes.append(f"Skipped line {line} below the data, {quoted(' '.join(cells).strip())}.")
        body.pop()


def _is_other_summary(above: str, cell: str) -> bool:
    return above != cell and _SUMMARY.fullmatch(above.strip()) is not None


def _check_widths(body: list[Row], width: int, delimiter: str | None, notes: list[str]) -> None:
    short_lines = []
    for line, cells in body:
        if len(cells) == width:
            continue
        # Between spaces, nothing shows which cell of a short row is the absent one.
        if _used_width(cells) > width or (delimiter == " " and len(cells) < width):
            fix = "pass --decimal ','" if width == 1 and delimiter == "," else "pass --delimiter"
            raise InputError(
                f"Line {line}, {quoted((delimiter or ' ').join(cells))}, has "
                f"{counted(len(cells), 'cell')} where the header has {width}; correct it or {fix}."
            )
        if len(cells) < width and delimiter is not None:
            short_lines.append(line)
    if short_lines:
        notes.append(
            f"Filled {counted(len(short_lines), 'short row')} with missing values, "
            f"from line {short_lines[0]}."
        )


def _is_remark(cells: list[str]) -> bool:
    return _REMARK.match(cells[0]) is not None


def _used_width(cells: list[str]) -> int:
    return max((at for at, cell in enumerate(cells, start=1) if cell.strip()), default=0)


def _cell(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""
