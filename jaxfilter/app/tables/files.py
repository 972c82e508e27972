"""Opening a source and handing it to the reader for its format."""

import difflib
import os
from pathlib import Path

import pandas as pd

from jaxfilter.app import datasets
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import MISSING_SPELLINGS, Cells, blank_missing, plain
from jaxfilter.app.tables.header import find_table
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.text import read_text
from jaxfilter.app.tables.typed_files import read_excel, read_parquet

_UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel workbook; save it as plain .xlsx",
    b"\x1f\x8b": "is compressed; unpack it first",
    b"%PDF": "is a PDF; export the table as CSV",
}


def read_cells(source: str | os.PathLike[str], options: ReadOptions, notes: list[str]) -> Cells:
    """Return the table in a file or bundled data set, with NA in its missing cells."""
    name = os.fspath(source)
    content = _read_bytes(name)
    missing = MISSING_SPELLINGS | {plain(word).strip().lower() for word in options.missing}
    for start, problem in _UNREAD_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{name!r} {problem}.")

    # The content decides, since exports often carry the wrong extension.
    delimiter = None
    is_workbook = content.startswith(b"PK\x03\x04")
    if options.sheet is not None and not is_workbook:
        raise InputError(f"{name!r} is not an Excel workbook; leave out --sheet.")
    if is_workbook:
        frame = find_table(read_excel(content, options, notes), None, missing, notes)
    elif content.startswith(b"PAR1") and b"\x00" in content:
        frame = read_parquet(content, notes)
    else:
        rows, delimiter = read_text(content, options, notes)
        frame = find_table(rows, delimiter, missing, notes)
    columns = {name: blank_missing(column, missing) for name, column in frame.items()}
    return Cells(pd.DataFrame(columns), delimiter)


def _read_bytes(name: str) -> bytes:
    path = Path(os.path.expanduser(name))
    try:
        if name in datasets.NAMES and not path.is_file():
            path = datasets.path(name)
        if path.is_dir():
            raise InputError(f"{name!r} is a folder; name a file in it.")
        limits.check_bytes(path.stat().st_size, limits.MAX_BYTES)
        with path.open("rb") as file:
            content = file.read(limits.MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    except FileNotFoundError:
        raise InputError(f"There is no file {name!r}; {_hint(path)}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name!r}: {error.strerror}.") from None
    limits.check_bytes(len(content), limits.MAX_BYTES)
    if not content:
        raise InputError(f"{name!r} is empty.")
    return content


def _hint(path: Path) -> str:
    known = {name: name for name in datasets.NAMES}
    known |= {neighbour.name: str(neighbour) for neighbour in path.parent.glob("*.*")}
    close = difflib.get_close_matches(path.name, known, n=1, cutoff=0.7)
    if close:
        return f"did you mean {known[close[0]]!r}?"
    return f"give a path, or one of the bundled data sets {', '.join(datasets.NAMES)}."
