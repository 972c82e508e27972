"""The decompose task: fit each column and gather the results."""

from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.decompose import figure, printed
from jaxfilter.app.tasks.decompose.candidates import build_candidates
from jaxfilter.app.tasks.decompose.data import read_data
from jaxfilter.app.tasks.decompose.estimate import decompose_column
from jaxfilter.app.tasks.decompose.noises import check_noises
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.app.tasks.report import Report, Reserve, figure_names


def run(config: DecomposeConfig, reserve: Reserve) -> Report:
    notes: list[str] = []
    data = read_data(config, notes)
    candidates = build_candidates(config, data, notes)
    check_noises(config, candidates, len(data.targets) + len(data.future))
    if config.noises and len(candidates) > 1:
        notes.append("Chose the orders with normal noise, and then fitted the noise asked for.")
    names = list(data.targets)
    reserve(figure_names(names).values())
    results = columns.fit_each(names, lambda name: decompose_column(name, data, candidates, config))
    lines = printed.summary_lines(results, data, "median" if config.noises else "mean")
    return columns.gathered(results, lines, figure.draw, config.coverage, notes)
