"""Resampling leaves ever fewer distinct values of x₁ among the stored paths (§3.1)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from kitagawa_common import gaussian_walk, jumping_trend, table_lines
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import stats

import jaxfilter as jf
from jaxfilter.labelled import plots

# The paper's scheme comes first.
SCHEMES = {
    "multinomial, always": {"resampling": "multinomial", "ess_threshold": 1},
    "systematic, always": {"resampling": "systematic", "ess_threshold": 1},
    "systematic, by ESS": {"resampling": "systematic", "ess_threshold": 0.5},
}
COLOURS = (plots.ESTIMATE, plots.FILTERED, plots.DATA)
REPORTED_ROWS = (10, 50, 100, 200, 500)


def run(seed: int, particles: int, rows: int) -> dict[str, Any]:
    y = jumping_trend(seed, rows)[1]
    figure = Figure(figsize=(11, 7.5))
    figure.suptitle(f"The ancestors of {particles:,} particles", x=0.01, ha="left", fontsize=11.5)
    axes = figure.subplot_mosaic([["paths", "density"], ["counts"] * 2], width_ratios=[4, 1])
    top, bottom = axes["paths"], axes["counts"]
    axes["density"].sharey(top)
    table = pd.DataFrame({"n": np.arange(1, rows + 1)})
    for (name, options), colour in zip(SCHEMES.items(), COLOURS, strict=True):
        xs, parents = _history(jf.Particle(particles, **options), y, jax.random.key(seed))
        table[name] = _distinct_first_states(parents)
        bottom.loglog(table["n"], table[name], color=colour, label=name)
        if not top.collections:
            _draw_paths(top, xs[:100], parents[:100])
            _draw_first_state(axes["density"], y, xs, parents)
    bottom.set(title="Distinct values of the first state", xlabel="Rows taken in")
    bottom.xaxis.set_major_formatter("{x:g}")
    bottom.yaxis.set_major_formatter("{x:g}")
    bottom.tick_params(which="minor", labelbottom=False, labelleft=False)
    plots.legend_above(bottom)
    counts = {
        name: {f"n={n}": int(table[name][n - 1]) for n in REPORTED_ROWS if n <= rows}
        for name in SCHEMES
    }
    return {
        "lines": table_lines("distinct ancestors", counts),
        "summary": {"distinct": counts},
        "table": table,
        "figures": {"figure.png": figure},
    }


def _history(method: jf.Particle, y: np.ndarray, key: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's particles, and their parents' places in the row before."""
    model = gaussian_walk()
    state, xs, parents = jf.start(model, method, key=key), [], []
    for value in y:
        state, _ = jf.step(model, state, value)
        xs.append(np.asarray(state.belief.particles)[:, 0])
        parents.append(np.asarray(state.belief.parents))
    return np.array(xs), np.array(parents)


def _distinct_first_states(parents: np.ndarray) -> list[int]:
    origins = np.arange(parents.shape[1])
    counts = [len(origins)]
    for row in parents[1:]:
        origins = origins[row]
        counts.append(len(np.unique(origins)))
    return counts


def _draw_first_state(axes: Axes, y: np.ndarray, xs: np.ndarray, parents: np.ndarray) -> None:
    """Its exact smoothed density, and its values on the paths that reach rows 10 and the last."""
    exact = jf.smooth(gaussian_walk(), y)
    law = stats.norm(float(exact.mean[0, 0]), float(exact.std[0, 0]))
    points = np.linspace(*law.interval(0.9999), 200)
    for end, colour in ((10, plots.FILTERED), (len(y), plots.ESTIMATE)):
        alive = np.arange(xs.shape[1])
        for row in parents[1:end][::-1]:
            alive = row[alive]
        label = f"Paths to row {end}"
        if end == 10:
            axes.hist(
                xs[0, alive],
                20,
                density=True,
                orientation="horizontal",
                color=colour,
                alpha=0.4,
                label=label,
            )
        else:
            axes.hlines(np.unique(xs[0, alive]), 0, law.pdf(law.mean()) / 2, colour, label=label)
    axes.plot(law.pdf(points), points, color=plots.DATA, label="Exact")
    axes.set_title("The first state")
    axes.legend(fontsize=8)


def _draw_paths(axes: Axes, xs: np.ndarray, parents: np.ndarray) -> None:
    alive, links = np.arange(xs.shape[1]), []
    for t in range(len(xs) - 1, 0, -1):
        links += [((t, xs[t - 1, parents[t, j]]), (t + 1, xs[t, j])) for j in alive]
        alive = np.unique(parents[t, alive])
    axes.add_collection(LineCollection(links, color=plots.ESTIMATE, linewidth=0.5, alpha=0.6))
    axes.autoscale()
    axes.set_title(f"The paths that survive to row {len(xs)}, under multinomial resampling")
