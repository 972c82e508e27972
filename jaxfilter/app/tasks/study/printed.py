"""The study's table as it is printed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfilter.app.terminal import aligned
from jaxfilter.text import printable, shortened

MAX_POINTS = 12
_COLUMNS = {
    "mean": "mean",
    "standard_error": "s.e.",
    "median": "median",
    "difference": "difference",
    "failures": "failures",
    "doubts": "doubts",
    "seconds": "seconds",
}


def point_name(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def lines(table: pd.DataFrame, points: Sequence[Mapping[str, Any]]) -> list[str]:
    text, each = [], len(table) // len(points)
    for number, point in enumerate(points[:MAX_POINTS]):
        part = table.iloc[number * each : (number + 1) * each]
        cells = [["measure", "method", *_COLUMNS.values()]]
        for measure, rows in part.groupby("measure", sort=False):
            for row in rows.to_dict("records"):
                label = shortened(printable(row["method"]), 24)
                cells.append([str(measure), label, *(_number(row[name]) for name in _COLUMNS)])
        text += ["", *([point_name(point)] if point else []), *aligned(cells, left=2)]
    if len(points) > MAX_POINTS:
        text += ["", f"series.csv has all {len(points):,} points of the sweep."]
    return text


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return "" if np.isnan(value) else f"{value:#.3g}".rstrip(".")
