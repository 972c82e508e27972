"""Reading columns of text as numbers, whichever marks they use for decimals and thousands."""

from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import FLAG, Cells, first_cell, in_blocks, is_text
from jaxfilter.app.tables.options import ReadOptions

_CURRENCY = "[$€£¥]"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    # \d may also match the digits of other scripts, which Arrow cannot convert.
    return rf"[-+]?{digits}(?:[eE][-+]?\d+)?".replace(r"\d", "[0-9]")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NumberReader:
    """Reads the columns of one table, so that a clear column can settle an ambiguous one."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells = cells
        self._decimal = options.decimal
        # -999 also stands for -999.0.
        codes = pd.Series([word.replace(",", ".") for word in options.missing], dtype=object)
        self._missing_codes = pd.to_numeric(codes, errors="coerce").dropna().to_numpy(float)
        # The columns read so far in which a number had a flag.
        self.flagged: set[str] = set()

    def is_numeric(self, column: pd.Series) -> bool:
        """Say whether at least half of the filled cells are numbers."""
        if not is_text(column):
            return pd.api.types.is_numeric_dtype(column) and column.notna().any()
        filled = np.flatnonzero(column.notna())
        sample = column.iloc[filled[:: max(len(filled) // 1000, 1)]]
        if _plain_floats(sample) is not None:
            return len(sample) > 0
        text = _undecorated(sample)
        return len(text) > 0 and (_fits(text, ".") | _fits(text, ",")).mean() >= 0.5

    def read(self, column: pd.Series) -> pd.Series:
        """Return a column as float64, or fail at its first cell that is not a finite number."""
        if pd.api.types.is_datetime64_any_dtype(column):
            raise InputError(f"Column {column.name!r} holds dates, not numbers; choose another.")
        values = self._parse(column) if is_text(column) else column
        with np.errstate(over="ignore"):
            codes = self._missing_codes.astype(values.dtype)
        values = values.mask(values.isin(codes)).astype("float64")
        if np.isinf(values).any():
            raise _not_a_number(column, np.isinf(values))
        return values

    def _parse(self, column: pd.Series) -> pd.Series:
        # Most columns are plain, and Arrow reads those many times faster than the patterns do.
        values = _plain_floats(column)
        if values is not None and self._point_is_certain():
            return pd.Series(values, column.index, name=column.name)
        if column.str.contains(f"{FLAG}$").any():
            self.flagged.add(str(column.name))
        text = _undecorated(column)
        mark = self._decimal or self._detect_mark(text)
        stray = text.notna() & ~_fits(text, mark)
        if stray.any():
            other = "," if mark == "." else "."
            if _fits(text[stray], other).iloc[0]:
                raise InputError(
                    f"{first_cell(column, stray)} does not use the decimal mark {mark!r}; "
                    f"correct it or pass --decimal {other!r}."
                )
            raise _not_a_number(column, stray)
        return pd.concat(_floats(block, mark) for block in in_blocks(text))

    def _point_is_certain(self) -> bool:
        return self._decimal == "." or (not self._decimal and self._cells.delimiter in (",", " "))

    def _detect_mark(self, text: pd.Series) -> str:
        if mark := _evident_mark(text):
            return mark
        ambiguous = _fits(text, ".") & text.str.contains("[.,]", na=False)
        if not ambiguous.any():
            return "."
        # Files with decimal commas avoid the comma as a delimiter, and rarely align with spaces.
        if self._cells.delimiter in (",", " ") and not text.str.contains(",").any():
            return "."
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        mark = "," if "," in text[ambiguous].iloc[0] else "."
        other = "," if mark == "." else "."
        raise InputError(
            f"{first_cell(text, ambiguous)} is ambiguous; pass --decimal {mark!r} if {mark!r} "
            f"marks decimals, or --decimal {other!r} if it marks thousands."
        )

    @cached_property
    def _marks_in_file(self) -> set[str]:
        if self._cells.delimiter is None:  # A sheet's true numbers say nothing about its text.
            return set()
        columns = (column for _, column in self._cells.frame.items() if self.is_numeric(column))
        return {mark for column in columns if (mark := _evident_mark(_undecorated(column)))}


def _plain_floats(text: pd.Series) -> np.ndarray | None:
    """Return the cells as floats if all are written as a program writes them."""
    try:
        values = pa.array(text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    floats = values.to_numpy(zero_copy_only=False)
    return floats if np.isnan(floats).sum() == values.null_count else None


def _floats(text: pd.Series, mark: str) -> pd.Series:
    digits = text.str.replace(rf"^\+|[^-+\deE{mark}]", "", regex=True)
    # Arrow rounds to the nearest float, which pandas' own parser does not always do.
    values = digits.str.replace(",", ".").astype("float64[pyarrow]")
    return pd.Series(values.to_numpy(float, na_value=np.nan), text.index, name=text.name)


def _evident_mark(text: pd.Series) -> str | None:
    """Return the decimal mark that most cells need, if any cell can be read only one way."""
    point, comma = _fits(text, "."), _fits(text, ",")
    need_point, need_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if need_point == need_comma == 0:
        return None
    mark, other = (".", ",") if need_point >= need_comma else (",", ".")
    # One slip such as 1,5 among 2.125 and 3.375 must not turn those into thousands.
    has_mark, has_other = (text.str.contains(sign, regex=False, na=False) for sign in (mark, other))
    outvoted = (point & comma & has_other).sum() > has_mark.sum()
    shows_thousands = ((point ^ comma) & has_other).any()
    return other if outvoted and not shows_thousands else mark


def _fits(text: pd.Series, mark: str) -> pd.Series:
    return text.str.fullmatch(_PATTERNS[mark], na=False).astype(bool)


def _undecorated(text: pd.Series) -> pd.Series:
    """Drop flags, currency and per cent signs; rewrite accountants' negatives and true or false."""
    if not text.str.contains(r"[^-\d.,]|-$").any():
        return text
    for pattern, replacement in (
        (rf"(\d){FLAG}$", r"\1"),
        (rf"^([-(]?){_CURRENCY} ?", r"\1"),
        (rf" ?(?:%|{_CURRENCY})$", ""),
        (r"^\(([\d.,' ]+)\)$", r"-\1"),
        (r"^([\d.,' ]+)-$", r"-\1"),
        (r"^(?:true|True|TRUE)$", "1"),
        (r"^(?:false|False|FALSE)$", "0"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def _not_a_number(column: pd.Series, where: pd.Series) -> InputError:
    return InputError(
        f"{first_cell(column, where)} is not a finite number; "
        "correct it, or pass it to --missing if it stands for no value."
    )
