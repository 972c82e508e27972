"""The decompose task: fit each column and gather the results."""

from functools import partial

import pandas as pd

from jaxfilter.app.errors import RunError
from jaxfilter.app.progress import ProgressBar
from jaxfilter.app.tables.cells import quoted
from jaxfilter.app.tasks.decompose import figure, printed
from jaxfilter.app.tasks.decompose.candidates import build_candidates
from jaxfilter.app.tasks.decompose.data import read_data
from jaxfilter.app.tasks.decompose.estimate import Decomposition, decompose_column
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.app.tasks.report import MAX_FIGURES, Report, Reserve, figure_names


def run(config: DecomposeConfig, reserve: Reserve) -> Report:
    notes: list[str] = []
    data = read_data(config, notes)
    candidates = build_candidates(config, data, notes)
    names = list(data.targets)
    files = figure_names(names)
    reserve(files.values())

    results: dict[str, Decomposition] = {}
    with ProgressBar("Fitting columns") as progress:
        for name in names:
            progress(len(results), len(names))
            results[name] = decompose_column(name, data, candidates, config)
    fitted = {name: result for name, result in results.items() if result.past is not None}
    if not fitted:
        raise RunError(_why_all_failed(results))

    files = {name: file for name, file in files.items() if name in fitted}
    if len(names) > MAX_FIGURES:
        notes.append(f"Drew the first {MAX_FIGURES} columns only; name others with --column.")
    records = {name: item.record | {"figure": files.get(name)} for name, item in results.items()}
    only = records[names[0]] if len(names) == 1 else {}
    headline = {key: only[key] for key in ("params", "log_likelihood") if key in only}
    return Report(
        lines=printed.summary_lines(results, data),
        summary=headline | {"coverage": config.coverage, "columns": records},
        series=_long_table(fitted),
        figures={
            file: partial(figure.draw, name, fitted[name], config.coverage)
            for name, file in files.items()
        },
        notes=notes + printed.warnings(results),
    )


def _why_all_failed(results: dict[str, Decomposition]) -> str:
    name, first = next(iter(results.items()))
    others = f" No other of the {len(results):,} columns could be fitted." * (len(results) > 1)
    return f"Cannot fit {quoted(name)}: {first.record['message']}.{others}"


def _long_table(fitted: dict[str, Decomposition]) -> pd.DataFrame:
    """Stack the columns' rows, so that the header is the same for one column or many."""
    blocks = {name: pd.concat([result.past, result.future]) for name, result in fitted.items()}
    table = pd.concat(blocks, names=["column", "time"]).swaplevel()
    # Columns may have chosen different components; the fullest one gives the order.
    order = max((block.columns for block in blocks.values()), key=len)
    return table[order.union(table.columns, sort=False)].reset_index()
