"""How large a table may be. Beyond these, reading stops before memory runs out."""

from jaxfilter.app.errors import InputError

MAX_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 25_000_000


def check_bytes(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file holds over {limit // 10**6:,} MB, the limit; split it.")


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The table has over {MAX_ROWS:,} rows, the limit; split it.")
    if columns > MAX_COLUMNS:
        raise InputError(f"The table has over {MAX_COLUMNS:,} columns, the limit; split it.")
    if rows * columns > MAX_CELLS:
        raise InputError(f"The table has over {MAX_CELLS:,} cells, the limit; split it.")
