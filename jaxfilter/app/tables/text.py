"""Splitting a text file into rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import quoted
from jaxfilter.app.tables.decoding import Text
from jaxfilter.app.tables.header import looks_like_value
from jaxfilter.app.tables.options import ReadOptions, delimiter_named
from jaxfilter.app.tables.rows import Row, Rows

_SAMPLE_LINES = 500
# Stands for the delimiter of a file with one column: decoded text never holds it.
_NO_DELIMITER = "\x01"


def read_text(content: bytes, options: ReadOptions, notes: list[str]) -> tuple[Rows, str]:
    """Return the rows of a delimited file, and the delimiter."""
    text = Text(content, options.encoding, notes)
    declared = re.match(r'"?sep=(.)"?\n', next(iter(text)))  # Excel's way to name the delimiter

    def blocks(spaced: bool = False) -> Iterator[str]:
        for at, block in enumerate(text):
            block = block[declared.end() - 1 :] if declared and at == 0 else block
            yield re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", block)) if spaced else block

    if options.delimiter is not None:
        delimiter = delimiter_named(options.delimiter)
    else:
        delimiter = declared[1] if declared else _detect_delimiter(blocks(), options.decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"{quoted(delimiter)} cannot separate columns; "
            "give --delimiter one character, 'tab' or 'space'."
        )
    lines = delimiters = 0
    for block in blocks(spaced=delimiter == " "):
        lines, delimiters = lines + block.count("\n"), delimiters + block.count(delimiter)
    limits.check_lines(lines, delimiters // (lines + 1) + 1)
    return Rows(_split(blocks(spaced=delimiter == " "), delimiter)), delimiter


def _detect_delimiter(blocks: Iterable[str], decimal: str | None) -> str:
    pattern = re.compile(r"(?m)^(?!#|```)[ \t]*\S.*")
    filled = (match[0].strip(" ") for block in blocks for match in pattern.finditer(block))
    lines = list(islice(filled, _SAMPLE_LINES))
    lines = lines[len(lines) // 4 :]  # Titles and remarks come first and split differently.
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    if decimal == "," and _mostly([_is_one_number(line) for line in unquoted]):
        return _NO_DELIMITER
    # The comma comes last: beside any other delimiter it is a decimal mark.
    for delimiter in "\t;|,":
        if _mostly([delimiter in line for line in unquoted]):
            spaced = delimiter == "," and _mostly([_has_spaced_numbers(line) for line in unquoted])
            return " " if spaced else delimiter
    words = [line.split() for line in unquoted]
    if _mostly([len(row) > 1 and any(map(looks_like_value, row)) for row in words]):
        return " "
    return _NO_DELIMITER


def _is_one_number(line: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.]+(,\d+)?([eE][-+]?\d+)?", line) is not None


def _has_spaced_numbers(line: str) -> bool:
    """Say whether a line is like '2020-01-31  1,5  2,5', whose commas are decimal marks."""
    return re.fullmatch(r"[-\d./]+(,\d+)?( +-?\d+,\d+)+", line) is not None


def _mostly(flags: list[bool]) -> bool:
    return sum(flags) > len(flags) / 2


def _split(blocks: Iterable[str], delimiter: str) -> Iterator[Row]:
    lines = chain.from_iterable(map(io.StringIO, blocks))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A name may wrap, but a quote left open in the data would swallow the rows below it.
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} has a quote that is never closed, or a cell far too long; correct it."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        delimiter in line and any(map(looks_like_value, line.split(delimiter)))
        for line in inner_lines
    )
