"""The look that all figures share, and the marks that they are made of."""

import textwrap
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfilter.text import printable, shortened

# Okabe and Ito's colours, which stay apart for colour-blind readers.
ESTIMATE = "#0072B2"
FORECAST = "#D55E00"
FILTERED = "#E69F00"
DATA = "#3A3A3A"

MOST_PANELS = 12
# More marks than this are finer than the pixels.
_MAX_MARKS = 4_000
_STYLE = {
    "text.parse_math": False,  # A "$" in a column's name is a dollar sign.
    "font.size": 10,
    "figure.constrained_layout.use": True,
    "figure.titlesize": 13,
    "savefig.dpi": 130,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "date.converter": "concise",
    "agg.path.chunksize": 10_000,
}


def style() -> AbstractContextManager[None]:
    """Draw and save inside this. It also sets aside the user's matplotlibrc."""
    return matplotlib.style.context(["default", _STYLE])


@contextmanager
def panels(count: int, make: Any, title: str = "") -> Iterator[tuple[Figure, list[Axes]]]:
    shown = min(count, MOST_PANELS)
    with style():
        figure = make(figsize=(9, 2 + 1.6 * shown))
        lines = textwrap.wrap(printable(title), 80, max_lines=2)
        if lines := lines + [f"The first {shown} of {count:,}"] * (count > shown):
            figure.suptitle("\n".join(lines), x=0.01, ha="left")
        yield figure, list(figure.subplots(shown, squeeze=False)[:, 0])


def drawable(rows: Any) -> Any:
    """With an index that has a place on an axis, and no infinite band."""
    if isinstance(rows.index, pd.PeriodIndex):
        rows = rows.to_timestamp()
    elif rows.index.inferred_type == "date":
        rows = rows.set_axis(pd.DatetimeIndex(rows.index))
    elif rows.index.dtype.kind not in "iufM":
        rows = rows.reset_index(drop=True)
    return rows.replace([np.inf, -np.inf], np.nan)


def pyplot_figure(**options: Any) -> Figure:
    """A figure that `pyplot.show` and a notebook know of."""
    from matplotlib import pyplot  # Deferred, as the command line needs no backend.

    return pyplot.figure(**options)


def label(text: object) -> str:
    """Return a user's text in a form that fits a title."""
    return shortened(printable(str(text)), 60)


def time_axis(axes: Axes, index: pd.Index, narrow: bool = False) -> None:
    if narrow and isinstance(index, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if pd.api.types.is_integer_dtype(index):
        whole = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        axes.xaxis.set_major_locator(whole)
        axes.ticklabel_format(axis="x", style="plain")


def legend_above(axes: Axes) -> None:
    """Put the legend beside the title, where it hides no data."""
    legend = axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
    for line in legend.get_lines():
        line.set(markersize=4, linewidth=1.5)


def points(axes: Axes, values: pd.Series, **options: Any) -> None:
    """Draw observations as dots, which show the gaps and the values alone between two gaps."""
    size = float(np.clip(50 / np.sqrt(max(len(values), 1)), 1.0, 4.0))
    look: dict[str, Any] = {"marker": "o", "color": DATA, "ms": size, "mew": 0, "zorder": 3}
    axes.plot(times_of(values), values, linestyle="none", **look | options)


def line(axes: Axes, values: pd.Series, **options: Any) -> None:
    look: dict[str, Any] = {"color": DATA, "linewidth": 0.7, "alpha": 0.6}
    axes.plot(times_of(values), values, **look | options)


def rules(axes: Axes, rows: pd.DataFrame, **options: Any) -> None:
    """Draw a line of the panel's full height at the time of each row."""
    look: dict[str, Any] = {"color": FORECAST, "linewidth": 1.6, "zorder": 1.9}
    axes.vlines(times_of(rows), 0, 1, transform=axes.get_xaxis_transform(), **look | options)


def line_with_band(axes: Axes, frame: pd.DataFrame, name: str, color: str, **options: Any) -> None:
    """Draw the column ``name`` in the band from ``name_lower`` to ``name_upper``, if any."""
    times, mean = times_of(frame), frame[name].to_numpy()
    if f"{name}_lower" not in frame:
        axes.plot(times, mean, "o" if len(frame) == 1 else "-", color=color, ms=4, **options)
        return
    lower, upper = frame[f"{name}_lower"].to_numpy(), frame[f"{name}_upper"].to_numpy()
    if len(frame) == 1:
        axes.vlines(times, lower, upper, color=color, alpha=0.3, linewidth=6)
        axes.plot(times, mean, "o", color=color, ms=4, **options)
        return
    axes.plot(times, mean, color=color, linewidth=1.5 if len(frame) < 500 else 0.9, **options)
    starts = np.arange(0, len(frame), -(-len(frame) // _MAX_MARKS))
    lower, upper = np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
    axes.fill_between(times[starts], lower, upper, color=color, alpha=0.22, linewidth=0)


def times_of(rows: pd.Series | pd.DataFrame) -> np.ndarray:
    index = rows.index
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()
