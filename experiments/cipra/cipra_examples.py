"""Examples 1 to 4 over many runs, with the printed single runs placed among ours."""

from collections.abc import Callable, Iterator
from typing import Any

import cipra_process as paper
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import plots

ROWS = 230
BIAS_NAMES = *paper.NAMES, "Σ11", "Σ12", "Σ22"
BIAS_TRUTH = np.append(paper.AR, paper.NOISE[np.triu_indices(2)])


def run(seed: int, runs: int, long_runs: int, long_rows: int) -> dict[str, Any]:
    y = paper.simulated(seed, runs, ROWS)
    examples = {
        "Example 1": (_paths(y, "paper", _ar), paper.NAMES, paper.AR.ravel(), paper.TABLE_1),
        "Example 2": (
            _paths(y, "triangular", _triangular),
            paper.TRIANGULAR_NAMES,
            paper.TRIANGULAR,
            paper.TABLE_2,
        ),
        "Example 3": (
            _paths(paper.every_fifth(y), "paper", _ar),
            paper.NAMES,
            paper.AR.ravel(),
            paper.TABLE_3,
        ),
    }
    errors = y - np.asarray(jf.batch(_filled, paper.alternating(y)))
    cells = [cell for name, example in examples.items() for cell in _placed(name, *example)]
    for t, (value, estimate) in paper.TABLE_4.items():
        name, draws = f"error of y{1 + t % 2}", errors[:, t - 1, t % 2]
        cells.append(_cell("Example 4", t, name, 0, value - estimate, draws))
    table = pd.DataFrame(cells)
    spread = {"y1": errors[:, 21::2, 0].std(), "y2": errors[:, 20::2, 1].std()}

    long = paper.simulated(seed + 1, long_runs, long_rows)
    gaps = {"Example 3's gaps": paper.every_fifth(long), "30% missing": paper.at_random(long, seed)}
    bias = {
        (pattern, estimator): _paths(data, estimator, _all, paper_start=estimator == "paper")
        for pattern, data in gaps.items()
        for estimator in ("paper", "prediction_error")
    }
    limits = {", ".join(key): paths[:, -1].mean(0) for key, paths in bias.items()}
    return {
        "lines": _lines(table, spread, limits, long_rows),
        "summary": {"filled_error_std": spread, "last_estimates": limits, "of": BIAS_NAMES},
        "table": table,
        "figures": {"examples.png": _example_figure(examples), "bias.png": _bias_figure(bias)},
    }


def _paths(
    ys: np.ndarray, estimator: str, pick: Callable[[Any], Any], paper_start: bool = True
) -> np.ndarray:
    options = paper.PAPERS_START if paper_start else {}
    return np.asarray(
        jf.batch(lambda y: pick(jf.adaptive.varma(y, 1, estimator=estimator, **options)), ys)
    )


def _ar(paths: Any) -> Any:
    return paths.ar.reshape(-1, 4)


def _triangular(paths: Any) -> Any:
    first = paths.contemporaneous
    return jnp.column_stack([first[:, 1, 0], (first @ paths.ar[:, 0]).reshape(-1, 4)])


def _all(paths: Any) -> Any:
    return jnp.column_stack([_ar(paths), paths.noise_cov[:, *np.triu_indices(2)]])


def _filled(y: Any) -> Any:
    return jf.filter(paper.MODEL, y, save="mean").mean


def _placed(example: str, paths: np.ndarray, names: Any, truth: Any, printed: Any) -> Iterator[Any]:
    for t, values in printed.items():
        for at, value in enumerate(values):
            yield _cell(example, t, names[at], truth[at], value, paths[:, t - 1, at])


def _cell(example: str, t: int, name: str, truth: float, printed: float, draws: Any) -> Any:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    ours = {"mean": draws.mean(), "std": draws.std(ddof=1), "lower": lower, "upper": upper}
    given = {"example": example, "t": t, "quantity": name, "truth": truth, "printed": printed}
    return given | ours | {"inside": lower <= printed <= upper}


def _lines(table: pd.DataFrame, spread: Any, limits: Any, rows: int) -> list[str]:
    counts = table.groupby("example")["inside"].agg(["sum", "count"])
    lines = [
        f"{name}: {a} of {b} printed values in our 95% range" for name, (a, b) in counts.iterrows()
    ]
    last = table[(table["example"] == "Example 1") & (table["t"] == ROWS)]
    lines += ["", *_block(f"Example 1, t = {ROWS}", paper.NAMES, last[["printed", "mean", "std"]])]
    lines += ["", "Example 4: the filled values' errors have standard deviations "]
    lines[-1] += f"{spread['y1']:.3f} and {spread['y2']:.3f}"
    return [
        *lines,
        "",
        *_block(f"Mean at t = {rows:,}", BIAS_NAMES, {"truth": BIAS_TRUTH} | limits),
    ]


def _block(title: str, names: Any, rows: Any) -> list[str]:
    return aligned([[title, *names], *([key, *(f"{x:.3f}" for x in rows[key])] for key in rows)])


def _example_figure(examples: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(13, 7.5))
    figure.suptitle("Our median and 95% range, the truth (dashed) and the printed run (dots)")
    for row, (example, (paths, names, truth, printed)) in zip(
        figure.subplots(len(examples), 5, sharex=True), examples.items(), strict=True
    ):
        for axes in row[len(names) :]:
            axes.set_visible(False)
        for at, (axes, name) in enumerate(zip(row, names, strict=False)):
            bands = np.quantile(paths[:, 5:, at], [0.5, 0.025, 0.975], axis=0).T
            frame = pd.DataFrame(bands, range(6, ROWS + 1), ["b", "b_lower", "b_upper"])
            plots.line_with_band(axes, frame, "b", plots.ESTIMATE)
            plots.points(axes, pd.Series({t: values[at] for t, values in printed.items()}), ms=5)
            axes.axhline(truth[at], color=plots.FORECAST, linestyle="--", linewidth=1)
            axes.set_title(f"{example}: {name}")
    return figure


def _bias_figure(bias: dict[tuple[str, str], np.ndarray]) -> Figure:
    figure, shown = Figure(figsize=(12, 6)), ("φ11", "φ21", "Σ12", "Σ22")
    figure.suptitle("Mean estimate against rows seen, and the truth (dashed)")
    patterns = list(dict.fromkeys(pattern for pattern, _ in bias))
    grid = figure.subplots(len(patterns), len(shown), sharex=True, sharey="col")
    for (pattern, estimator), paths in bias.items():
        colour = plots.FORECAST if estimator == "paper" else plots.ESTIMATE
        for axes, name in zip(grid[patterns.index(pattern)], shown, strict=True):
            at, rows = BIAS_NAMES.index(name), np.arange(30, paths.shape[1])
            axes.semilogx(rows + 1, paths[:, rows, at].mean(0), color=colour, label=estimator)
            axes.axhline(BIAS_TRUTH[at], color=plots.DATA, linestyle="--", linewidth=1)
            axes.set_title(f"{pattern}: {name}")
            axes.xaxis.set_major_formatter("{x:g}")
    grid[0, 0].legend()
    return figure
