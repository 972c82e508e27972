"""A trend with jumps under Gaussian and Cauchy steps, by particles and exactly (§3.1)."""

from typing import Any

import jax
import kitagawa_common as common
import pandas as pd

import jaxfilter as jf


def run(
    seed: int,
    particles: int,
    lag: int,
    cells: int,
    rows: int,
    resampling: str,
    ess_threshold: float,
) -> dict[str, Any]:
    truth, y = common.jumping_trend(seed, rows)
    models = {
        "Gaussian": (common.gaussian_walk(), jf.Kalman()),
        "Cauchy": (common.cauchy_walk(), jf.Grid(cells, bounds=(-9, 9))),
    }
    method, options = (
        jf.Particle(particles, resampling, ess_threshold, lag=lag),
        {"quantiles": common.LEVELS},
    )
    key = jax.random.key(seed)
    figure, grid = common.panels(
        f"Truth (dashed), {common.FAN}", 3, len(models), sharex=True, sharey=True
    )
    table, scores = pd.DataFrame({"n": range(1, rows + 1), "data": y, "truth": truth}), {}
    for column, (name, (model, exact)) in zip(grid.T, models.items(), strict=True):
        results = {
            "particle filter": jf.filter(model, y, method, key=key, **options),
            f"{lag}-lag smoother": jf.smooth(model, y, method, key=key, **options),
            "exact smoother": jf.smooth(model, y, exact, **options),
        }
        for axes, (kind, result) in zip(column, results.items(), strict=True):
            label, median = f"{name}, {kind}", common.median_of(result)
            common.fan(axes, label, common.quantiles_of(result), truth)
            table[label] = median
            scores[label] = {
                "log_likelihood": float(result.log_likelihood),
                "rmse_to_truth": common.rmse(median, truth),
                "rmse_to_exact": common.rmse(median, common.median_of(results["exact smoother"])),
            }
        common.dots(column[0], y)
    grid[0, 0].set_ylim(y.min() - 0.2, y.max() + 0.2)
    return {
        "lines": common.table_lines("medians", scores),
        "summary": {"scores": scores},
        "table": table,
        "figures": {"figure.png": figure},
    }
