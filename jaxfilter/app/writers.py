"""The formats of the result files."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfilter.app import plots
from jaxfilter.app.text import spreadsheet_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def json_text(content: Mapping[str, Any]) -> str:
    """Return strict JSON, with null for NaN and infinities."""
    return json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json_text(content), encoding="utf-8", newline="\n")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, so that no cell is a spreadsheet formula."""
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        frame[name] = frame[name].astype("category").map(_inert, na_action="ignore")
    frame.rename(columns=spreadsheet_text).to_csv(path, index=False, lineterminator="\n")


def write_figure(draw: Callable[[], "Figure"], path: Path) -> None:
    with plots.style(), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        draw().savefig(path)


def _inert(cell: Any) -> Any:
    """A column of mixed types holds more than text."""
    return spreadsheet_text(cell) if isinstance(cell, str) else cell


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
