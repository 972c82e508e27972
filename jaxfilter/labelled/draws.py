"""A posterior's draws as a frame, a figure, or ArviZ's data."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.labelled import plots
from jaxfilter.labelled.plots import MOST_PANELS

_MOST_CHAINS = 8


def to_frame(posterior: Any, coverage: float) -> pd.DataFrame:
    return pd.DataFrame.from_dict(posterior.estimates(coverage), "index").rename_axis("parameter")


def plot(posterior: Any, coverage: float, make: Any = plots.pyplot_figure) -> Figure:
    entries, rows = posterior.entries(), posterior.estimates(coverage)
    shown = min(len(entries), MOST_PANELS)
    with plots.style():
        figure = make(figsize=(9, 1 + 1.6 * shown))
        if len(entries) > shown:
            figure.suptitle(f"The first {shown} of {len(entries):,}", x=0.01, ha="left")
        grid = figure.subplots(shown, 2, squeeze=False, sharey="row", width_ratios=(4, 1))
        for (trace, side), (name, draws) in zip(grid, entries.items(), strict=False):
            trace.plot(draws[:_MOST_CHAINS].T, linewidth=0.5, alpha=0.7)
            trace.set_title(
                f"{plots.label(name)}: R-hat {rows[name]['r_hat']:.3f}, ESS {rows[name]['ess']:.0f}"
            )
            side.hist(draws.ravel(), 40, orientation="horizontal", color=plots.ESTIMATE)
            side.axhspan(rows[name]["lower"], rows[name]["upper"], color=plots.ESTIMATE, alpha=0.15)
            side.set_xticks([])
        grid[0, 1].set_title(f"With the {100 * coverage:.10g}% interval")
        grid[-1, 0].set_xlabel("Draw, in each chain")
    return figure


def to_arviz(posterior: Any, samples: dict[str, Any]) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    statistics = {
        "lp": posterior.log_density,
        "acceptance_rate": posterior.acceptance,
        "diverging": posterior.diverged,
    }
    groups: Any = {
        group: {name: np.asarray(x) for name, x in arrays.items()}
        for group, arrays in (("posterior", samples), ("sample_stats", statistics))
    }
    # From version 1, it takes the groups in one dict.
    is_old = "posterior" in inspect.signature(arviz.from_dict).parameters
    return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
