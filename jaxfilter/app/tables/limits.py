"""How large a table may be. Beyond these, reading stops before memory runs out."""

from jaxfilter.app.errors import InputError

MAX_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_LINE_LENGTH = 10_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 25_000_000
MAX_SERIES = 100_000
# Titles and headers must fit in so many lines, as must totals and footnotes.
MARGIN_LINES = 500


def check_bytes(size: int, limit: int, verb: str = "holds") -> None:
    if size > limit:
        raise InputError(f"The file {verb} over {limit // 10**6:,} MB, the limit; split it.")


def check_count(count: int, limit: int, noun: str) -> None:
    if count > limit:
        raise InputError(f"The table has over {limit:,} {noun}, the limit; split it.")


def check_shape(rows: int, columns: int) -> None:
    check_count(rows, MAX_ROWS, "rows")
    check_count(columns, MAX_COLUMNS, "columns")
    check_count(rows * columns, MAX_CELLS, "cells")


def check_lines(lines: int, columns: int) -> None:
    """Refuse early, before it is known which of the lines are data."""
    check_shape(max(lines - 2 * MARGIN_LINES, 0), columns)
