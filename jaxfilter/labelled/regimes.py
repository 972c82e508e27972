"""Regimes, shaded on the series that they belong to."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxfilter.labelled import plots

# More spells than this are finer than the pixels.
_MOST_SPELLS = 4000
_COLOURS = plots.FORECAST, plots.ESTIMATE, "#009E73", "#CC79A7", plots.FILTERED, "#56B4E9"


def spells(chances: Float[np.ndarray, "T K"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of the likeliest regime: its first row, the row after it, and the regime."""
    likeliest = chances.argmax(1)
    starts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    return starts, np.append(starts[1:], len(chances)), likeliest[starts]


def plot(
    series: dict[str, pd.Series],
    chances: Float[np.ndarray, "T K"],
    index: pd.Index,
    title: str,
    make: Any,
) -> Figure:
    """Each series over the likeliest regime, and below them the probabilities."""
    count, frame = chances.shape[1], plots.drawable(pd.DataFrame(chances, index))
    colours = _COLOURS if count <= len(_COLOURS) else colormaps["turbo"](np.linspace(0, 1, count))
    times = plots.times_of(frame)
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    stride = 1 if len(spells(chances)[0]) <= _MOST_SPELLS else -(-len(chances) // _MOST_SPELLS)
    starts, ends, kinds = spells(np.add.reduceat(chances, np.arange(0, len(chances), stride)))
    starts, ends = edges[starts * stride], edges[np.minimum(ends * stride, len(chances))]
    shown = list(series.items())[: plots.MOST_PANELS - 1]
    with plots.panels(len(shown) + 1, make, title) as (figure, column):
        for (name, values), axes in zip(shown, column, strict=False):
            plots.line(axes, plots.drawable(values), alpha=1, linewidth=0.9)
            for k in np.unique(kinds):
                spans = list(zip(starts[kinds == k], (ends - starts)[kinds == k], strict=True))
                axes.broken_barh(
                    spans,
                    (0, 1),
                    transform=axes.get_xaxis_transform(),
                    color=colours[k],
                    alpha=0.18,
                    linewidth=0,
                )
            axes.set_title(plots.label(name))
        for k in range(count):
            column[-1].plot(
                times, chances[:, k], color=colours[k], linewidth=1.1, label=f"Regime {k}"
            )
        column[-1].set(title="Probability", ylim=(-0.03, 1.03))
        for axes in column:
            axes.set_xlim(*column[-1].get_xlim())
            plots.time_axis(axes, frame.index)
        if count <= 2 * len(_COLOURS):
            plots.legend_above(column[-1])
    return figure
