"""Reading a Parquet file, whose columns have types."""

import io

import pandas as pd
import pyarrow as pa

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.cells import TEXT, distinct_names

_ROWS_PER_BATCH = 8192


def read_parquet(content: bytes, notes: list[str]) -> pd.DataFrame:
    """Return the columns of a Parquet file as numbers, dates or text, with rows counted from 1."""
    try:
        frame = _read_within_limits(content).to_pandas(date_as_object=False, split_blocks=True)
        # An unnamed index of numbers is what pandas left behind after dropping rows.
        leftover = frame.index.names == [None] and pd.api.types.is_numeric_dtype(frame.index)
        frame = frame.reset_index(drop=leftover, allow_duplicates=True)
        frame.columns = distinct_names(map(str, frame.columns), notes)
        columns = {name: _plain_type(column) for name, column in frame.items()}
        frame = pd.DataFrame(columns, copy=False)
    except InputError:
        raise
    except Exception as error:  # The type depends on where the damage is.
        raise InputError("The file is not readable as Parquet; write it again.") from error
    if frame.empty:
        raise InputError("The file has no rows of numbers.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _read_within_limits(content: bytes) -> pa.Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    metadata = file.metadata
    limits.check_shape(metadata.num_rows, metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    stated = sum(group.total_byte_size for group in groups)
    limits.check_bytes(stated, limits.MAX_UNPACKED_BYTES, "unpacks to")
    # The stated size counts a repeated text once.
    batches, size = [], 0
    for batch in file.iter_batches(_ROWS_PER_BATCH):
        batches.append(batch)
        size += batch.nbytes
        limits.check_bytes(size, limits.MAX_UNPACKED_BYTES, "unpacks to")
    return pa.Table.from_batches(batches, file.schema_arrow)


def _plain_type(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pa.array(column).to_pandas(date_as_object=False).set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = _plain_type(pd.Series(column.cat.categories))
        return labels.reindex(column.cat.codes).set_axis(column.index)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds()
    if str(column.dtype).lower() == "float32":
        return column.astype("float32")  # A code for missing must be compared at this precision.
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "decimal":
        return column.astype("float64")
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype(TEXT)
    return column.astype(object).map(str, na_action="ignore").astype(TEXT)
