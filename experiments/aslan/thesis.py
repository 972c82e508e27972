"""Tables 1 to 6 and Figure 1 of Aslan (2004), with the printed values beside ours."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import aslan_figures
import jax
import numpy as np
import pandas as pd
from aslan_cases import FIGURE, PARTS, Case

from jaxfilter.app.tasks.study.statistics import describe
from jaxfilter.app.tasks.study.trials import Trials
from jaxfilter.app.terminal import aligned

_RESAMPLES = 4000


def run(seed: int, replications: int, particles: int, parts: Sequence[str]) -> dict[str, Any]:
    if not parts or not set(parts) <= set(PARTS):
        raise ValueError(f"parts must be a list with any of {', '.join(PARTS)}")
    if replications < 1000:
        raise ValueError("replications must be at least 1000, as in the thesis's last tables")
    start = partial(Trials, replications=replications, key=jax.random.key(seed))
    # Compiling keeps only one core busy, so two parts run at a time.
    with ThreadPoolExecutor(2) as pool:
        done = pool.map(lambda part: list(PARTS[part](start, particles)), parts)
        rows = [_row(case, seed) for cases in done for case in cases]
    table = pd.DataFrame(rows).sort_values(["source", "state_var"], kind="stable")
    table = table.astype({"noise_points": "Int64", "in_range": "boolean"})
    tables = table[table["source"] != FIGURE]
    figures = {"tables.png": aslan_figures.tables(tables)}
    if "one_step" in parts:
        figures["figure-1.png"] = aslan_figures.levels(table[table["source"] == FIGURE])
    lines = _lines(tables, replications)
    return {"lines": lines, "summary": {"rows": rows}, "table": table, "figures": figures}


def _row(case: Case, seed: int) -> dict[str, Any]:
    """The spread of the thesis's mean is found by drawing its number of runs from ours."""
    errors = case.errors[~np.isnan(case.errors)]  # `describe` counts the failures.
    means = np.random.default_rng(seed).choice(errors, (_RESAMPLES, case.runs)).mean(1)
    lower, typical, upper = np.quantile(means, [0.025, 0.5, 0.975])
    ours = describe(case.errors, case.statuses, None, 0.95)
    return {
        "source": case.source,
        "method": case.method,
        "state_var": case.state_var,
        "noise_points": case.noise_points,
        "runs": case.runs,
        "printed": case.printed,
        "first_runs": errors[: case.runs].mean(),
        "typical": typical,
        "typical_lower": lower,
        "typical_upper": upper,
        "in_range": None if np.isnan(case.printed) else bool(lower <= case.printed <= upper),
    } | {name: value for name, value in ours.items() if not name.startswith(("pairs", "diff"))}


def _lines(tables: pd.DataFrame, replications: int) -> list[str]:
    heads = ["", "", "var(w)", "K", "printed", "first K", "typical", "95% range", "in it"]
    cells = [[*heads, "mean", "s.e.", "median", "failures"]]
    for row in tables.to_dict("records"):
        cells.append(
            [
                row["source"],
                row["method"],
                f"{row['state_var']:g}",
                str(row["runs"]),
                *(_short(row[name]) for name in ("printed", "first_runs", "typical")),
                f"{_short(row['typical_lower'])} to {_short(row['typical_upper'])}",
                "yes" if row["in_range"] else "no",
                *(_short(row[name]) for name in ("mean", "standard_error", "median")),
                str(row["failures"]),
            ]
        )
    return [
        "The thesis prints means of K runs. 'Typical' is the median of such means.",
        f"The last four columns describe all {replications:,} runs.",
        "",
        *aligned(cells, left=2),
    ]


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:#.3g}"
