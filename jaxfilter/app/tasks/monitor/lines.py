"""Reading a stream's lines, which hold VALUE or TIME,VALUE."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import BinaryIO, NamedTuple

from jaxfilter.app.tables.cells import MISSING_SPELLINGS
from jaxfilter.app.tables.options import delimiter_named
from jaxfilter.app.tasks.monitor.schema import MonitorConfig
from jaxfilter.text import shortened

MAX_LINE_BYTES = 4096
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Sample(NamedTuple):
    value: float
    time: float | str | None  # as it is printed
    seconds: float | None


def bounded_lines(source: BinaryIO) -> Iterator[bytes]:
    """Each line as soon as it is whole. One that is too long is cut, and its rest is dropped."""
    while line := source.readline(MAX_LINE_BYTES + 1):
        rest = line
        while len(rest) > MAX_LINE_BYTES and not rest.endswith(b"\n"):
            rest = source.readline(MAX_LINE_BYTES + 1)
        yield line


def parse(line: bytes, config: MonitorConfig) -> Sample:
    """Raises ``ValueError`` with the reason."""
    if len(line) > MAX_LINE_BYTES:
        raise ValueError(f"it is longer than {MAX_LINE_BYTES} bytes")
    text = line.decode("utf-8-sig", "replace").strip("\r\n ")
    delimiter = delimiter_named(config.delimiter or "")
    marks = delimiter or (";\t" if config.decimal == "," else ",;\t")
    cells = re.split(f"[{re.escape(marks)}]", text)
    *time, value = (
        cell.strip(' "')
        for cell in (text.rsplit(None, 1) if len(cells) == 1 and text.strip() else cells)
    )
    if len(time) > 1:
        raise ValueError(f"it has {len(time) + 1} fields, not VALUE or TIME,VALUE")
    number = math.nan if _is_missing(value, config) else _number(value, config)
    if number is None:
        raise ValueError(f"{shortened(value)!r} is not a finite number")
    if not time:
        return Sample(number, None, None)
    if not config.date_format and (seconds := _number(time[0], config)) is not None:
        return Sample(number, seconds, seconds)
    try:
        form = config.date_format
        date = datetime.strptime(time[0], form) if form else datetime.fromisoformat(time[0])
    except (ValueError, re.error):
        raise ValueError(f"{shortened(time[0])!r} is not a time; see --date-format") from None
    return Sample(number, date.isoformat(), date.replace(tzinfo=date.tzinfo or UTC).timestamp())


def _is_missing(text: str, config: MonitorConfig) -> bool:
    """As in a file, case does not matter, and -999 also stands for -999.0."""
    codes = {word.strip().lower() for word in config.missing}
    if text.lower() in MISSING_SPELLINGS or text.lower() in codes:
        return True
    return _number(text, config) in {_number(code, config) for code in codes} - {None}


def _number(text: str, config: MonitorConfig) -> float | None:
    text = text.replace(",", ".") if config.decimal == "," else text
    largest = 3e38 if config.precision == "float32" else 1e308
    return float(text) if _NUMBER.fullmatch(text) and abs(float(text)) < largest else None
