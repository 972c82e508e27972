"""Tables with a series on each line, and time running across the header."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import TEXT, Cells, is_unnamed, listed, plain
from jaxfilter.app.tables.date_parts import month_numbers
from jaxfilter.app.tables.dates import looks_like_date
from jaxfilter.app.tables.header import looks_like_value, note_skipped
from jaxfilter.app.tables.ids import id_columns, joined_labels
from jaxfilter.app.tables.rows import Row, Rows, cell_at
from jaxfilter.app.tables.time_column import has_time_name
from jaxfilter.text import counted

# 1990, and as R, the FAO and the World Bank write it: X1990, Y1990, 1990 [YR1990].
_YEAR = re.compile(r"[XY]?((?:1[7-9]|2[01])\d\d)(?:\.0| \[YR\d{4}])?")
_FEWEST_TIMES = 3
_MOST_TITLE_LINES = 30


@dataclass(frozen=True)
class TimesAcross:
    """A header of times."""

    row: int
    # Each time by its position in the header.
    times: dict[int, str]
    # False if time also runs down a column, so that the times across are only names.
    holds_series: bool


def find_times_across(sample: list[Row], time: str | None) -> TimesAcross | None:
    """Find a row of times that stands above numbers, and below nothing wider than a title."""
    widest = 0
    for at, (_, cells) in enumerate(sample[:_MOST_TITLE_LINES]):
        filled = sum(bool(cell.strip()) for cell in cells)
        if filled > widest and (times := _times_in(cells)) and len(times) > widest:
            below = [row for _, row in sample[at + 1 :][:50]]
            if not below:
                raise InputError("The file has no rows of numbers.")
            if any(looks_like_date(cell_at(below[0], position)) for position in times):
                return None
            runs_down = any(
                name.strip().casefold() == (time or "none").casefold()
                or _holds_times(name, [cell_at(row, position).strip() for row in below])
                for position, name in enumerate(cells[: min(times)])
            )
            return TimesAcross(at, times, not runs_down)
        widest = max(widest, filled)
    return None


def series_across(
    rows: Rows,
    body: np.ndarray,
    names: list[str],
    across: TimesAcross,
    delimiter: str | None,
    asked_id: str | None,
    notes: list[str],
) -> Cells:
    """Return a long table, with a row for each series and time."""
    each, first = len(across.times), min(across.times)
    limits.check_count(len(body) * each, limits.MAX_ROWS, "values with time running across")
    time, count = Counter(across.times.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"The header has {time!r} twice; keep one column for each time.")
    top = rows[body[0]]
    # A row of units has neither a label nor a number.
    if len(body) > 1 and not (
        "".join(top[1][:first]).strip() or any(map(looks_like_value, top[1]))
    ):
        note_skipped([top], notes)
        body = body[1:]
    lines = rows.lines[body]
    labels = pd.DataFrame({names[at]: rows.cells(body, at) for at in range(first)}, lines)
    labels = labels.apply(lambda column: column.str.strip().fillna(""))
    ids = _series_names(labels, id_columns(asked_id, labels.columns))
    notes.append(f"Read {counted(len(body), 'line')} as a series each, with time running across.")
    others = [name for at, name in enumerate(names) if at > first and at not in across.times]
    if others := [name for name in others if not is_unnamed(name)]:
        notes.append(f"Left out columns that are not times: {listed(others)}.")
    series, column = np.divmod(np.arange(len(body) * each), each)
    columns = {
        "series": ids.array.take(series),
        "time": pd.array(list(across.times.values()), TEXT).take(column),
        "value": rows.cells(body[series], np.array(list(across.times))[column]),
    }
    return Cells(pd.DataFrame(columns, lines[series], copy=False), delimiter, is_across=True)


def _times_in(cells: list[str]) -> dict[int, str]:
    years, dates = {}, {}
    for position, cell in enumerate(plain(cell).strip() for cell in cells):
        if year := _YEAR.fullmatch(cell):
            years[position] = year[1]
        elif looks_like_date(cell):
            dates[position] = cell
        elif looks_like_value(cell):
            return {}
    if len(dates) >= _FEWEST_TIMES:
        return dates  # Any years among them head yearly totals.
    if dates or len(years) < _FEWEST_TIMES:
        return {}
    # Measurements can be near 2000 too, but do not then rise in equal small steps.
    steps = np.diff(list(map(int, years.values())))
    usual = np.median(steps)
    in_step = abs(usual) <= 10 and (steps * usual > 0).all() and (steps == usual).mean() > 0.5
    return years if in_step else {}


def _holds_times(name: str, cells: list[str]) -> bool:
    is_time = month_numbers(pd.Series(cells, dtype=TEXT)).notna().to_numpy() | [
        looks_like_date(cell) or (has_time_name(name) and looks_like_value(cell)) for cell in cells
    ]
    return is_time.mean() > 0.5 and len(set(cells)) > max(1, len(cells) / 2)


def _series_names(labels: pd.DataFrame, asked: list[str]) -> pd.Series:
    """Name each line by the first label that tells them apart, or else by all that vary."""
    varying = [name for name in labels if labels[name].nunique() > 1]
    for names in [asked] if asked else [*([name] for name in labels), varying]:
        if names and (ids := joined_labels(labels[names])).is_unique and (ids != "").all():
            return ids
    lines = pd.Series([f"line {line}" for line in labels.index], labels.index, TEXT)
    if labels.columns.empty:
        return lines
    ids = joined_labels(labels[asked or varying or list(labels)])
    return ids.mask(ids.duplicated(keep=False) | (ids == ""), (ids + " " + lines).str.strip())
