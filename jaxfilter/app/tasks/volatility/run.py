"""The volatility task: fit each column and gather the results."""

import jaxfilter as jf
from jaxfilter.app.methods import check_size
from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.report import Report, Reserve, figure_names
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.tasks.volatility import figure
from jaxfilter.app.tasks.volatility.estimate import CELLS, fit_column
from jaxfilter.app.tasks.volatility.schema import VolatilityConfig
from jaxfilter.app.terminal import aligned


def run(config: VolatilityConfig, reserve: Reserve) -> Report:
    table = read_source(config, config.column or None)
    frame, names = table.frame, list(table.frame)
    future = table.future(config.forecast) if config.forecast else frame.index[:0]
    columns.check_output_size(len(names), len(frame) + len(future))
    check_size(jf.Grid(CELLS), len(frame) + len(future), 1)
    reserve(figure_names(names).values())
    results = columns.fit_each(names, lambda name: fit_column(frame[name], future, config))
    lines = [columns.heading(names, frame.index), "", *_fit_lines(results)]
    return columns.gathered(results, lines, figure.draw, config.coverage, list(table.notes))


def _fit_lines(results: dict[str, columns.Outcome]) -> list[str]:
    """Describe one column in full, or many in a line each."""
    if len(results) == 1:
        (result,) = results.values()
        lines = result.text.replace("StateSpace", "Stochastic volatility", 1).splitlines()
        ahead = None if result.future is None else result.future.filter(like="volatility")
        return lines + columns.forecast_table(ahead, "volatility")
    shown, more = columns.shown_records(results)
    rows = [["column", "log-likelihood", *next(iter(shown.values()))["params"]]]
    for name, record in shown.items():
        values = [f"{float(value):.6g}" for value in record["params"].values()]
        rows.append([name, f"{record['log_likelihood']:.4f}", *values])
    return [*aligned(rows), *more]
