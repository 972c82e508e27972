"""Decoding a text file and splitting it into rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import Row, quoted
from jaxfilter.app.tables.header import looks_like_value
from jaxfilter.app.tables.options import ReadOptions

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 500
# Stands for the delimiter of a file with one column: decoded text never holds it.
_NO_DELIMITER = "\x01"


def read_text(content: bytes, options: ReadOptions, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows of a delimited file, and the delimiter."""
    text = re.sub(r"\r{1,2}\n|\r", "\n", _decode(content, options.encoding, notes))
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's way to name the delimiter
    if declared:
        text = text[declared.end() - 1 :]
    if options.delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(options.delimiter.lower(), options.delimiter)
    else:
        delimiter = declared[1] if declared else _detect_delimiter(text, options.decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"{quoted(delimiter)} cannot separate columns; "
            "give --delimiter one character, 'tab' or 'space'."
        )
    if delimiter == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    lines = max(text.count("\n"), 1)
    limits.check_shape(lines, text.count(delimiter) // lines + 1)
    return list(_split(text, delimiter)), delimiter


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {quoted(encoding)}; give --encoding a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError:
        if encoding:
            raise InputError(
                f"The file is not {encoding} text; name its encoding with --encoding."
            ) from None
        # The code pages agree on digits, so a wrong guess can garble names but not numbers.
        text = content.decode("cp1252", errors="replace")
        notes.append("Read the text as cp1252; if names look wrong, pass --encoding.")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(
            "The file holds binary data; save it as CSV, .xlsx or Parquet, or pass --encoding."
        )
    return text


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of a digit or Latin letter is zero.
    even, odd = content[0:400:2], content[1:400:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def _detect_delimiter(text: str, decimal: str | None) -> str:
    filled = (match[0].strip(" ") for match in re.finditer(r"(?m)^(?!#|```)[ \t]*\S.*", text))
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


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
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
