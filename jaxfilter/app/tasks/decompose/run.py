"""The decompose task: fit each column and gather the results."""

from dataclasses import replace

from jaxfilter.app.methods import check_size
from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.decompose import figure, printed
from jaxfilter.app.tasks.decompose.candidates import build_candidates
from jaxfilter.app.tasks.decompose.data import read_data
from jaxfilter.app.tasks.decompose.estimate import decompose_column
from jaxfilter.app.tasks.decompose.noises import method_for
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.app.tasks.report import Report, Reserve, figure_names


def run(config: DecomposeConfig, reserve: Reserve) -> Report:
    notes: list[str] = []
    data = read_data(config, notes)
    candidates = build_candidates(config, data, notes)
    for _, normal, _, states in candidates if config.noises else ():
        check_size(method_for(normal, states, config), len(data.targets) + len(data.future), states)
    if (config.noises or config.counts) and len(candidates) > 1:
        notes.append("Chose the orders with normal noise, and then fitted the noise asked for.")
    names = list(data.targets)
    reserve(figure_names(names).values())
    results = columns.fit_each(names, lambda name: decompose_column(name, data, candidates, config))
    is_skewed = config.noises or config.log or config.counts
    lines = printed.summary_lines(results, data, "median" if is_skewed else "mean")
    report = columns.gathered(results, lines, figure.draw, config.coverage, notes)
    # The forecast keeps its place, for programs that read the columns by position.
    last = [name for name in report.series if name.startswith(("error", "centred_"))]
    return replace(report, series=report.series[[*report.series.columns.drop(last), *last]])
