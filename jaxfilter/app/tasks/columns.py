"""What the tasks that fit each column on its own have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import listed, quoted
from jaxfilter.app.tasks.report import MAX_FIGURES, Report, figure_names
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled.arranging import time_text
from jaxfilter.progress import ProgressBar
from jaxfilter.text import counted

MAX_OUTPUT_ROWS = 5_000_000
MAX_PRINTED_COLUMNS = 30


@dataclass(frozen=True)
class Outcome:
    """The outcome for one column. Only ``record`` is filled if the fit failed.

    Attributes:
        record: Its entry in summary.json.
        text: The fit's own summary.
        past: The data and the estimates with their bands, indexed by time.
        future: The forecast with its band, indexed by time, if one was asked for.
        cautions: Sentences for the notes, with {} in place of the column's name.
    """

    record: dict[str, Any]
    text: str = ""
    past: pd.DataFrame | None = None
    future: pd.DataFrame | None = None
    cautions: list[str] = field(default_factory=list)


EMPTY = Outcome({"status": "empty", "message": "the column has no values"})


def check_output_size(columns: int, rows: int) -> None:
    if rows * columns > MAX_OUTPUT_ROWS:
        raise InputError(
            f"{columns:,} columns times {rows:,} rows is over {MAX_OUTPUT_ROWS:,}, the limit; "
            "choose fewer with --column, or use fewer rows."
        )


def fit_each(names: Sequence[str], fit: Callable[[str], Outcome]) -> dict[str, Outcome]:
    """Fit every column, and fail only if they all do."""
    results: dict[str, Outcome] = {}
    with ProgressBar("Fitting columns") as progress:
        for name in names:
            progress(len(results), len(names))
            results[name] = fit(name)
    if all(result.past is None for result in results.values()):
        others = f" No other of the {len(names):,} columns could be fitted." * (len(names) > 1)
        reason = results[names[0]].record["message"]
        raise RunError(f"Cannot fit {quoted(names[0])}: {reason}.{others}")
    return results


def gathered(
    results: dict[str, Outcome],
    lines: list[str],
    draw: Callable[[str, Outcome, float], Figure],
    coverage: float,
    notes: list[str],
) -> Report:
    names = list(results)
    fitted = {name: result for name, result in results.items() if result.past is not None}
    files = {name: file for name, file in figure_names(names).items() if name in fitted}
    if len(names) > MAX_FIGURES:
        notes = [*notes, f"Drew the first {MAX_FIGURES} columns only; name others with --column."]
    records = {name: item.record | {"figure": files.get(name)} for name, item in results.items()}
    only = records[names[0]] if len(names) == 1 else {}
    headline = {key: only[key] for key in ("params", "log_likelihood") if key in only}
    return Report(
        lines=lines,
        summary=headline | {"coverage": coverage, "columns": records},
        series=_long_table(fitted),
        figures={file: partial(draw, name, fitted[name], coverage) for name, file in files.items()},
        notes=notes + _warnings(results),
    )


def heading(names: Sequence[str], times: pd.Index) -> str:
    subject = names[0] if len(names) == 1 else counted(len(names), "column")
    span = f"{time_text(times[0])} to {time_text(times[-1])}"
    return f"{subject}: {counted(len(times), 'row')}, {span}"


def forecast_table(future: pd.DataFrame | None, centre: str) -> list[str]:
    if future is None:
        return []
    ends = future.iloc[sorted({0, len(future) - 1}), :3]
    rows = [
        [time_text(time), *(f"{value:.6g}" for value in row)] for time, *row in ends.itertuples()
    ]
    return ["", *aligned([["forecast", centre, "lower", "upper"], *rows])]


def shown_records(results: dict[str, Outcome]) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return the records to print, and a line about the rest if there are more."""
    fitted = [(name, item.record) for name, item in results.items() if item.past is not None]
    rest = len(fitted) - MAX_PRINTED_COLUMNS
    more = [f"... and {rest:,} more in summary.json"] * (rest > 0)
    return dict(fitted[:MAX_PRINTED_COLUMNS]), more


def warning_cautions(messages: list[str]) -> list[str]:
    return [f"Take care with {{}}: {message}." for message in messages]


def _warnings(results: dict[str, Outcome]) -> list[str]:
    """Name the columns that failed or need care, grouped by the reason."""
    groups: dict[str, list[str]] = {}
    for name, result in results.items():
        record, reasons = result.record, result.cautions
        if result.past is None:
            reasons = [f"Could not fit {{}} ({record['status']}): {record['message']}."]
        elif record["status"] == "not_converged":
            reasons = ["The search for {} stopped short, so the fit may not be the best.", *reasons]
        elif record["message"]:
            reasons = [*warning_cautions([record["message"]]), *reasons]
        for reason in dict.fromkeys(reasons):
            groups.setdefault(reason, []).append(name)
    return [reason.replace("{}", listed(names), 1) for reason, names in groups.items()]


def _long_table(fitted: dict[str, Outcome]) -> pd.DataFrame:
    """Stack the columns' rows, so that the header is the same for one column or many."""
    blocks = {name: pd.concat([result.past, result.future]) for name, result in fitted.items()}
    table = pd.concat(blocks, names=["column", "time"]).swaplevel()
    # Columns may have chosen different components; the fullest one gives the order.
    order = max((block.columns for block in blocks.values()), key=len)
    return table[order.union(table.columns, sort=False)].reset_index()
