"""Reading a sheet of an Excel workbook, new or old, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import find_name
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.rows import Row, Rows
from jaxfilter.text import counted

XLS_START = b"\xd0\xcf\x11\xe0"
SAVE_FORMULAS = "open the workbook in a spreadsheet program and save it."


@dataclass
class _Book:
    """What the two formats have in common."""

    is_visible: dict[str, bool]
    # A sheet's rows. The list gains the addresses of formulas that have no saved value.
    values: Callable[[str, list[str]], Iterable[list[object]]]
    counts_from_1904: bool


def read_workbook(content: bytes, options: ReadOptions, notes: list[str]) -> tuple[Rows, str]:
    """Return the chosen sheet, or else the first with a number, and the date of day 0."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = _open_xls(content) if content.startswith(XLS_START) else _open_xlsx(content)
            rows = _chosen_sheet(book, options, notes)
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged workbook can fail in any of the parsers beneath.
        raise InputError(
            "The file is not a readable Excel workbook; "
            "save it again as .xlsx or CSV, with no password."
        ) from error
    return rows, "1904-01-01" if book.counts_from_1904 else "1899-12-30"


def _chosen_sheet(book: _Book, options: ReadOptions, notes: list[str]) -> Rows:
    names = [name for name, is_visible in book.is_visible.items() if is_visible]
    if options.sheet is not None:
        names = [find_name(options.sheet, book.is_visible, "sheet")]
    for name in names:
        unsaved: list[str] = []
        rows = Rows(_text_rows(book.values(name, unsaved), options.decimal))
        if options.sheet is None and not (unsaved or rows.has_cell(r"^-?\d")):
            continue
        if options.sheet is None and len(book.is_visible) > 1:
            notes.append(f"Read the sheet {name!r}; --sheet picks another.")
        if unsaved:
            notes.append(
                f"Took {counted(len(unsaved), 'formula')} with no saved value as missing, "
                f"from cell {unsaved[0]}; {SAVE_FORMULAS}"
            )
        return rows
    raise InputError("No sheet of the workbook has rows of numbers.")


def _text_rows(values: Iterable[list[object]], decimal: str | None) -> Iterator[Row]:
    width = 0
    for line, row in enumerate(values, start=1):
        cells = [_as_text(value, decimal) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        limits.check_lines(line, width if cells else 0)
        yield line, cells


def _as_text(value: object, decimal: str | None) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    # A fourth decimal keeps a true number from being taken for one with a thousands mark.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")


def _open_xlsx(content: bytes) -> _Book:
    import openpyxl  # Deferred: slow to import, and most files are text.
    from openpyxl.cell.read_only import EMPTY_CELL

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    limits.check_bytes(size, limits.MAX_UNPACKED_BYTES, "unpacks to")

    def opened(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)

    def numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        return enumerate(sheet.iter_rows())

    def values(name: str, unsaved: list[str]) -> Iterator[list[object]]:
        # Formulas take a second pass, which goes only as far as there are cells in doubt.
        formulas = None
        for at, row in numbered(book[name]):
            in_doubt = [
                cell
                for cell in row
                if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
            ]
            if in_doubt:
                formulas = formulas or numbered(opened(data_only=False)[name])
                written = next(cells for other, cells in formulas if other == at)
                unsaved += [
                    cell.coordinate
                    for cell in in_doubt
                    if written[cell.column - 1].data_type == "f"
                ]
            yield [cell.value for cell in row]

    book = opened(data_only=True)
    is_visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
    return _Book(is_visible, values, book.epoch.year == 1904)


def _open_xls(content: bytes) -> _Book:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if is_whole else cell.value

    def values(name: str, unsaved: list[str]) -> Iterator[list[object]]:
        return (list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

    is_visible = {sheet.name: sheet.visibility == 0 for sheet in book.sheets()}
    return _Book(is_visible, values, book.datemode == 1)
