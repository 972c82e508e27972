"""The study task: every method on the same simulated data, at each point of a sweep."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.errors import RunError
from jaxfilter.app.functions import load_model, one_line_failures, required_model
from jaxfilter.app.tables.cells import quoted
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.app.tasks.study import figure, plan, printed
from jaxfilter.app.tasks.study.saved_chunks import SavedChunks
from jaxfilter.app.tasks.study.schema import StudyConfig
from jaxfilter.app.tasks.study.statistics import describe
from jaxfilter.app.tasks.study.trials import Scores, Trials
from jaxfilter.core.status import WARNINGS
from jaxfilter.progress import ProgressBar
from jaxfilter.text import counted

# The measures of which more is better. Any other is at its worst when infinite.
_WORST = {"log_likelihood": -np.inf, "filter_coverage": 0.0, "smoother_coverage": 0.0}


def run(config: StudyConfig, reserve: Reserve) -> Report:
    points, methods = plan.sweep_points(config), plan.named_methods(config)
    measures: list[str] = list(dict.fromkeys(config.measures))
    reserve(f"{measure}.png" for measure in measures)
    build = partial(load_model(config.model), **config.params)
    rows: list[dict[str, Any]] = []
    troubles: Counter[tuple[str, jf.Status]] = Counter()

    saved = SavedChunks(config.chunk_folder)
    with one_line_failures(config.model), ProgressBar("Replications") as bar:
        for point in points:
            plan.check_model(required_model(build(**point)), methods, config)
        trials = Trials(
            build,
            steps=config.steps,
            replications=config.replications,
            measures=measures,
            key=jax.random.key(config.seed),
            chunk=config.chunk,
            store=saved,
            coverage=config.coverage,
        )
        runs, finished = len(points) * len(methods), 0

        def progress(done: int, total: int) -> None:
            bar(finished * total + done, runs * total)

        progress(0, config.replications)
        for point in points:
            sample, scores = trials.simulate(point), {}
            for label, method in methods.items():
                scores[label] = trials.score(method, sample, progress)
                troubles += _troubles(label, scores[label])
                finished += 1
            rows += _rows(point, scores, config.coverage)

    table = pd.DataFrame(rows)
    notes = [
        _note(*pair, count, len(points) * config.replications) for pair, count in troubles.items()
    ]
    if (table["failures"] == config.replications).all():
        raise RunError(f"Every replication failed. {notes[0]}")
    if saved.resumed:
        notes.append(
            f"Took {counted(saved.resumed, 'chunk')} from an earlier run; times leave them out."
        )
    title = (
        f"{Path(config.model).name}: {counted(config.replications, 'replication')} of "
        f"{counted(config.steps, 'step')}"
    )
    draw = partial(figure.draw, title, table, points, config.coverage)
    return Report(
        lines=[title, *printed.lines(table, points)],
        summary={"coverage": config.coverage, "rows": rows},
        series=table,
        figures={f"{measure}.png": partial(draw, measure) for measure in measures},
        notes=notes,
        clean_up=saved.discard,
    )


def _rows(
    point: Mapping[str, Any], scores: Mapping[str, Scores], coverage: float
) -> list[dict[str, Any]]:
    # The prefix keeps a parameter called "mean" apart from the column of that name.
    place = {
        f"param_{name}": value if isinstance(value, int | float) else str(value)
        for name, value in point.items()
    }
    first = next(iter(scores.values()))
    return [
        place
        | {"method": label, "measure": measure}
        | describe(
            errors,
            own.statuses[measure],
            None if own is first else first.errors[measure],
            coverage,
            _WORST.get(measure, np.inf),
        )
        | {"seconds": own.seconds, "compile_seconds": own.compile_seconds}
        for label, own in scores.items()
        for measure, errors in own.errors.items()
    ]


def _troubles(label: str, scores: Scores) -> Counter[tuple[str, jf.Status]]:
    """Count the replications in which each status came up, for any measure."""
    statuses = np.stack(list(scores.statuses.values()))
    codes = np.unique(statuses[statuses != jf.Status.OK])
    return Counter({(label, jf.Status(c)): int((statuses == c).any(0).sum()) for c in codes})


def _note(label: str, status: jf.Status, count: int, total: int) -> str:
    verb = "is in doubt" if status in WARNINGS else "failed"
    return f"Method {quoted(label)} {verb} in {count:,} of {total:,} runs: {status.message}."
