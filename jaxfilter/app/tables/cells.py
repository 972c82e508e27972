"""A table as the file gave it, before its cells are read as numbers or times."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pandas as pd

from jaxfilter.app.errors import InputError

TEXT = "string[pyarrow]"
MISSING_SPELLINGS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
    | {"-", "--", "–", "—", ".", "..", "...", "?", ":", "\\n"}
)
# What statistical offices put after a value: provisional, estimated, break in series and so on.
FLAG = r"(?: [bcdefnprsuz]{1,3}| ?\([bepr]\)| ?\([BEPR]\)| ?\*{1,3})"
ROW_ORDER = "pass --time none if the rows are one series, in order and evenly spaced"
_ROWS_PER_BLOCK = 100_000


@dataclass(frozen=True)
class Cells:
    """Named columns indexed by line number: text, or numbers and dates where the file has types.

    Attributes:
        excel_epoch: The date of day 0, if the file is a workbook.
        is_across: Whether time ran across, so that the columns are now series, time and value.
    """

    frame: pd.DataFrame
    delimiter: str | None = None
    excel_epoch: str | None = None
    is_across: bool = False


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def blank_missing(column: pd.Series, missing: frozenset[str]) -> pd.Series:
    """Return text with plain digits and spaces, and NA for every spelling of a missing value."""
    if not is_text(column):
        return column
    blocks = []
    for block in in_blocks(column):
        if block.str.contains(r"[^\x00-\x7f]").any():
            block = block.map(plain, na_action="ignore").astype(TEXT)
        block = block.str.strip()
        is_missing = block.str.lower().isin(missing) | block.str.fullmatch(f":{FLAG}", na=False)
        blocks.append(block.mask(is_missing))
    return pd.concat(blocks).set_axis(column.index)


def in_blocks(column: pd.Series) -> Iterator[pd.Series]:
    """Yield a column in parts, so that the copies made of its text stay small."""
    for start in range(0, len(column), _ROWS_PER_BLOCK):
        yield column.iloc[start : start + _ROWS_PER_BLOCK]


def plain(text: str) -> str:
    """Replace full-width digits, no-break spaces and the typographic minus."""
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def distinct_names(header: Iterable[str], notes: list[str]) -> list[str]:
    """Return the header with a name for each unnamed column and a number on each repeat."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, start=1):
        name = " ".join(cell.split()) or f"column{position}"
        while name in names:
            notes.append(f"Column {position} repeats {name!r}, so it is called {name}_{position}.")
            name = f"{name}_{position}"
        names[name] = None
    return list(names)


def is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column\d+|Unnamed: \d+", name) is not None


def find_name(wanted: str, names: Iterable[str], kind: str = "column") -> str:
    """Return the name that is meant, whatever its case, or fail with a suggestion."""
    names = list(names)
    if wanted in names:
        return wanted
    folded = " ".join(wanted.split()).casefold()
    same = [name for name in names if name.casefold() == folded]
    if len(same) == 1:
        return same[0]
    by_folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(folded, by_folded, n=1)
    hint = f"did you mean {by_folded[close[0]]!r}?" if close else f"the file has {listed(names)}."
    raise InputError(f"There is no {kind} {quoted(wanted)}; {hint}")


def first_cell(column: pd.Series, where: pd.Series) -> str:
    """Begin a message about the first cell that ``where`` marks."""
    at = where.argmax()
    return f"Line {column.index[at]}, column {column.name!r}: {quoted(column.iloc[at])}"


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listed(names: list[str]) -> str:
    rest = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(quoted, names[:12])) + rest
