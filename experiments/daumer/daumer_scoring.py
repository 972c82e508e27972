"""F1 on a folder of labelled series, as van den Burg and Williams (2020) define it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tables.read import read_table
from jaxfilter.app.terminal import aligned

MARGIN = 5


def _matched(marked: set[int], predicted: set[int]) -> int:
    unused = set(predicted)
    for point in sorted(marked):
        if near := [(abs(point - x), x) for x in unused if abs(point - x) <= MARGIN]:
            unused.remove(min(near)[1])
    return len(predicted) - len(unused)


def f1(markings: list[list[int]], predictions: list[int]) -> float:
    """Row 0 counts as a change for everyone. Precision is against all people, recall by person."""
    people, predicted = [{0, *marked} for marked in markings], {0, *predictions}
    precision = _matched(set().union(*people), predicted) / len(predicted)
    recall = np.mean([_matched(marked, predicted) / len(marked) for marked in people])
    return 2 * precision * recall / (precision + recall)


def run(seed: int, folder: str, **options: float) -> dict[str, Any]:
    """`folder` holds NAME.csv, whose last column is read, and annotations.json.

    That file maps each NAME to a table of people, and each person to a list of rows from 0.
    """
    labels, rows = json.loads(Path(folder, "annotations.json").read_text(encoding="utf-8")), []
    series = {
        name: read_table(path, regular=False).frame.iloc[:, -1].to_numpy()
        for name in sorted(labels)
        if (path := Path(folder, f"{name}.csv")).exists()
    }
    if not series:
        raise ValueError(f"{folder} has no NAME.csv for any name in its annotations.json")
    longest = max(map(len, series.values()))
    for name, y in series.items():  # padded, so that one program serves all
        padded = np.pad(y, (0, longest - len(y)), constant_values=np.nan)
        found = jf.monitor.run(padded, **options)
        changes = np.asarray(found.change_index)[np.asarray(found.alarm)].tolist()
        markings = list(labels[name].values())
        rows.append((name, len(y), len(changes), f1(markings, changes), f1(markings, [])))
    table = pd.DataFrame(rows, columns=["series", "rows", "alarms", "f1", "f1_of_no_alarms"])
    means = table[["f1", "f1_of_no_alarms"]].mean()
    cells = [[name, str(n), str(k), f"{a:.3f}", f"{b:.3f}"] for name, n, k, a, b in rows]
    cells.append(["mean", "", "", *(f"{x:.3f}" for x in means)])
    return {"lines": aligned([list(table), *cells]), "summary": dict(means), "table": table}
