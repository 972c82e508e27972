"""Reading the formats whose cells have types: Excel and Parquet."""

import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import TEXT, Row, distinct_names, find_name
from jaxfilter.app.tables.options import ReadOptions


def read_excel(content: bytes, options: ReadOptions, notes: list[str]) -> list[Row]:
    """Return the rows of the chosen sheet, or else of the first one that shows a number."""
    import openpyxl  # Deferred: slow to import, and most files are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        limits.check_bytes(unpacked, limits.MAX_UNPACKED_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if options.sheet is not None:
                name = find_name(options.sheet, book.sheetnames, "sheet")
                return _sheet_rows(book[name], options.decimal)
            for sheet in book.worksheets:
                rows = _sheet_rows(sheet, options.decimal) if sheet.sheet_state == "visible" else []
                if any(re.match(r"-?\d", cell) for _, cells in rows for cell in cells):
                    if len(book.worksheets) > 1:
                        notes.append(f"Read the sheet {sheet.title!r}; --sheet picks another.")
                    return rows
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of the parsers beneath.
        raise InputError(
            "The file is not a readable Excel workbook; save it again as .xlsx or CSV."
        ) from error
    raise InputError("No sheet of the workbook has rows of numbers.")


def _sheet_rows(sheet: Any, decimal: str | None) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows, width = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_as_text(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        limits.check_shape(line, width if cells else 0)
        rows.append((line, cells))
    return rows


def _as_text(value: object, decimal: str | None) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    # A fourth decimal keeps a true number from being taken for one with a thousands mark.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")


def read_parquet(content: bytes, notes: list[str]) -> pd.DataFrame:
    """Return the columns of a Parquet file as numbers, dates or text, with rows counted from 1."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        limits.check_shape(metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check_bytes(
            sum(group.total_byte_size for group in groups), limits.MAX_UNPACKED_BYTES
        )
        frame = file.read().to_pandas(date_as_object=False)
        # An unnamed index of numbers is what pandas left behind after dropping rows.
        leftover = frame.index.names == [None] and pd.api.types.is_numeric_dtype(frame.index)
        frame = frame.reset_index(drop=leftover, allow_duplicates=True)
        frame.columns = distinct_names(map(str, frame.columns), notes)
        frame = pd.DataFrame({name: _plain_type(column) for name, column in frame.items()})
    except InputError:
        raise
    except Exception as error:  # As for workbooks, the type depends on where the damage is.
        raise InputError("The file is not readable as Parquet; write it again.") from error
    if frame.empty:
        raise InputError("The file has no rows of numbers.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _plain_type(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds()
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "decimal":
        return column.astype("float64")
    return column.astype(object).map(str, na_action="ignore").astype(TEXT)
