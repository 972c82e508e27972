"""What a task hands back. The runner does all writing and printing."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfilter.text import file_stem

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_FIGURES = 20

# A task calls this with its figures' file names before it computes, so that a clash fails early.
Reserve = Callable[[Iterable[str]], None]


@dataclass(frozen=True)
class Report:
    """The results of a run.

    Attributes:
        lines: The summary to print.
        summary: The content of summary.json; it may hold arrays.
        series: The columns of series.csv.
        figures: For each file name, a function that draws the figure.
        notes: What was done to the input or left out, a sentence each.
        tables: More CSV files, by name.
        files: For each other file's name, a function that writes it to a path.
        clean_up: What to do once the results are safely written.
    """

    lines: list[str]
    summary: dict[str, Any]
    series: "pd.DataFrame"
    figures: dict[str, Callable[[], "Figure"]]
    notes: list[str]
    tables: dict[str, "pd.DataFrame"] = field(default_factory=dict)
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    clean_up: Callable[[], None] = lambda: None


def figure_names(columns: Sequence[str]) -> dict[str, str]:
    """Return a file name for each of the first ``MAX_FIGURES`` columns."""
    if len(columns) == 1:
        return {columns[0]: "figure.png"}
    # The number keeps apart names that differ only in case or punctuation.
    return {
        column: f"figure-{number:02}-{file_stem(column, 'column')}.png"
        for number, column in enumerate(columns[:MAX_FIGURES], start=1)
    }
