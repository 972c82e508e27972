"""Taking the rows of data from between the header and any totals or footnotes."""

import re

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.across import find_times_across, series_across
from jaxfilter.app.tables.cells import Cells, distinct_names, quoted
from jaxfilter.app.tables.date_parts import month_numbers
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.header import find_header, is_remark, looks_like_value, note_skipped
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.rows import Rows, cell_at
from jaxfilter.text import counted

_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|average|mean|summe|gesamt):?")


def find_table(
    rows: Rows,
    delimiter: str | None,
    missing: frozenset[str],
    options: ReadOptions,
    notes: list[str],
) -> Cells:
    """Return the data rows as columns of text, named by the header and indexed by line."""
    filled = np.flatnonzero(rows.used_widths)
    if not len(filled):
        raise InputError("The file is empty.")
    sample = [rows[at] for at in filled[: limits.MARGIN_LINES]]
    across = find_times_across(sample, options.time)
    header: list[str] | None
    if across is None:
        header, first_line = find_header(sample, missing, notes)
    else:
        header, first_line = sample[across.row][1], sample[across.row + 1][0]
        note_skipped(sample[: across.row], notes)
    sideways = across if across is not None and across.holds_series else None

    body = _without_remarks(rows, filled[rows.lines[filled] >= first_line], notes)
    if len(header or sample[0][1]) > 1:
        body = _without_footer(rows, body, notes, keep_totals=sideways is not None)
    if not len(body):
        raise InputError("The file has no rows of numbers.")
    names = _names(header, int(rows.widths[body].max()), delimiter, notes)
    limits.check_shape(len(body), len(names))
    _check_widths(rows, body, len(names), delimiter, notes)
    names = distinct_names(names, notes)
    if sideways is not None:
        return series_across(rows, body, names, sideways, delimiter, options.id, notes)

    # Where there is no time column, a row of empty cells is a missing observation.
    blank = body[0] + np.flatnonzero(rows.used_widths[body[0] : body[-1]] == 0)
    if delimiter is not None:
        blank = blank[np.maximum(rows.widths[blank], 1) >= len(names)]
    body = np.insert(body, np.searchsorted(body, blank), blank)
    columns = {name: rows.cells(body, position) for position, name in enumerate(names)}
    return Cells(pd.DataFrame(columns, rows.lines[body], copy=False), delimiter)


def _names(
    header: list[str] | None, widest: int, delimiter: str | None, notes: list[str]
) -> list[str]:
    if header is None:
        notes.append("Found no header, so the columns are called column1, column2 and so on.")
        return [""] * widest
    names = [header[0].removeprefix("# "), *header[1:]]
    if delimiter == " " and names[0] == "#":
        del names[0]
    if delimiter is None:  # A sheet's rows end at their last filled cell.
        names += [""] * (widest - len(names))
    return names


def _without_remarks(rows: Rows, body: np.ndarray, notes: list[str]) -> np.ndarray:
    first = pd.Series(rows.cells(body, 0))
    suspects = first[first.str.match("#|```")]
    remarks = [at for at, cell in suspects.items() if is_remark([cell])]
    # A row of data may start with # too, as the name of a series can.
    if like_data := [at for at in body[remarks] if any(map(looks_like_value, rows[at][1][1:]))]:
        line, cells = rows[like_data[0]]
        notes.append(
            f"Skipped {counted(len(like_data), 'row')} with # in front, from line {line}, "
            f"{quoted(' '.join(cells).strip())}."
        )
    return np.delete(body, remarks)


def _without_footer(
    rows: Rows, body: np.ndarray, notes: list[str], keep_totals: bool
) -> np.ndarray:
    for _ in range(min(len(body), limits.MARGIN_LINES)):
        line, cells = rows[body[-1]]
        above = rows[body[-2]][1] if len(body) > 1 else [""]
        is_label = (
            len(body) > 1
            and rows.used_widths[body[-2]] > 1
            and not looks_like_value(above[0])
            and len(cells) > 1
        )
        is_footnote = rows.used_widths[body[-1]] == 1 and not (
            looks_like_value(cells[0]) or is_label
        )
        if not (is_footnote or (not keep_totals and _ends_in_summary(rows, body, above))):
            break
        notes.append(f"Skipped line {line} below the data, {quoted(' '.join(cells).strip())}.")
        body = body[:-1]
    return body


def _ends_in_summary(rows: Rows, body: np.ndarray, above: list[str]) -> bool:
    cells = rows[body[-1]][1]
    for at, cell in enumerate(cells):
        if not _SUMMARY.fullmatch(cell.strip()):
            continue
        over = cell_at(above, at)
        if looks_like_value(over) or (over != cell and _SUMMARY.fullmatch(over.strip())):
            return True
        # Among labels, "Total" is one more label if it comes twice, or has a date of its own.
        # "Average" may well be one, as beside "good" and "poor".
        is_sum = cell.strip(" :").lower() not in ("average", "mean")
        is_clear = is_sum or month_numbers(pd.Series([over])).notna().all()
        if at == 0 and is_clear and not any(map(looks_like_date, cells)):
            return not (rows.cells(body[:-1], 0) == cell).any()
    return False


def _check_widths(
    rows: Rows, body: np.ndarray, width: int, delimiter: str | None, notes: list[str]
) -> None:
    short = rows.widths[body] < width
    # Between spaces, nothing shows which cell of a short row is the absent one.
    wrong = (rows.used_widths[body] > width) | (short & (delimiter == " "))
    if wrong.any():
        line, cells = rows[body[wrong.argmax()]]
        fix = "pass --decimal ','" if width == 1 and delimiter == "," else "pass --delimiter"
        raise InputError(
            f"Line {line}, {quoted((delimiter or ' ').join(cells))}, has "
            f"{counted(len(cells), 'cell')} where the header has {width}; correct it or {fix}."
        )
    if short.any() and delimiter is not None:
        notes.append(
            f"Filled {counted(int(short.sum()), 'short row')} with missing values, "
            f"from line {rows.lines[body[short.argmax()]]}."
        )
