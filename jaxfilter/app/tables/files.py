"""Opening a source and handing it to the reader for its format."""

import difflib
import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxfilter.app import datasets
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.archives import ZIP_START, unpacked
from jaxfilter.app.tables.body import find_table
from jaxfilter.app.tables.cells import MISSING_SPELLINGS, Cells, blank_missing, plain
from jaxfilter.app.tables.ids import id_columns
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.parquet import read_parquet
from jaxfilter.app.tables.text import read_text
from jaxfilter.app.tables.workbooks import XLS_START, read_workbook


def read_cells(source: str | os.PathLike[str], options: ReadOptions, notes: list[str]) -> Cells:
    """Return the table in a file or bundled data set, with NA in its missing cells."""
    missing = MISSING_SPELLINGS | {plain(word).strip().lower() for word in options.missing}
    cells = _read_format(os.fspath(source), missing, options, notes)
    ids = ["series"] if cells.is_across else id_columns(options.id, cells.frame.columns)
    # Each column is let go as it is replaced, so that the text is never held twice.
    columns, cells = dict(cells.frame.items()), replace(cells, frame=pd.DataFrame())
    for name in columns:
        # As the name of a series, NA is Namibia.
        columns[name] = blank_missing(columns[name], frozenset({""}) if name in ids else missing)
    return replace(cells, frame=pd.DataFrame(columns, copy=False))


def _read_format(
    name: str, missing: frozenset[str], options: ReadOptions, notes: list[str]
) -> Cells:
    content = unpacked(_read_bytes(name), notes)
    if not content:
        raise InputError(f"{name!r} is empty.")
    if content.startswith(b"%PDF"):
        raise InputError(f"{name!r} is a PDF; export the table as CSV.")

    # The content decides, since exports often carry the wrong extension.
    delimiter = epoch = None
    if content.startswith((ZIP_START, XLS_START)):
        rows, epoch = read_workbook(content, options, notes)
    elif options.sheet is not None:
        raise InputError(f"{name!r} is not an Excel workbook; leave out --sheet.")
    elif content.startswith(b"PAR1") and b"\x00" in content:
        return Cells(read_parquet(content, notes))
    else:
        rows, delimiter = read_text(content, options, notes)
    del content  # Making the columns needs the room.
    return replace(find_table(rows, delimiter, missing, options, notes), excel_epoch=epoch)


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
    return content


def _hint(path: Path) -> str:
    known = {name: name for name in datasets.NAMES}
    known |= {neighbour.name: str(neighbour) for neighbour in path.parent.glob("*.*")}
    close = difflib.get_close_matches(path.name, known, n=1, cutoff=0.7)
    if close:
        return f"did you mean {known[close[0]]!r}?"
    return f"give a path, or one of the bundled data sets {', '.join(datasets.NAMES)}."
