"""The formats of the result files."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfilter.labelled import plots
from jaxfilter.text import spreadsheet_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK_ROWS = 100_000


def json_text(content: Mapping[str, Any]) -> str:
    """Return strict JSON, with null for NaN and infinities."""
    return json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json_text(content), encoding="utf-8", newline="\n")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, so that no cell is a spreadsheet formula."""
    # Arrow formats numbers several times as fast as pandas, but its own writer quotes all text.
    cells = [_cells(column) for _, column in frame.items()]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(_quoted(spreadsheet_text(str(name))) for name in frame) + "\n")
        for at in range(0, len(frame) if cells else 0, _BLOCK_ROWS):
            block = (pc.cast(column[at : at + _BLOCK_ROWS], pa.string()) for column in cells)
            lines = pc.binary_join_element_wise(*block, ",", null_handling="replace")
            file.writelines(f"{line}\n" for line in lines.to_pylist())


def write_figure(draw: Callable[[], "Figure"], path: Path) -> None:
    with plots.style(), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        draw().savefig(path)


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind == "f":
        return pa.array(column.to_numpy(), from_pandas=True)
    codes, values = pd.factorize(column)
    texts = [
        _quoted(spreadsheet_text(text) if isinstance(value, str) else text)
        for value, text in zip(values, values.astype(str), strict=True)
    ]
    return pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
