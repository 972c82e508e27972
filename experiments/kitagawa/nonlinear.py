"""The nonlinear growth model, whose data do not show the sign of the state (§4.3)."""

from typing import Any

import jax
import kitagawa_common as common
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.labelled import plots

EXACT = "Grid smoother"


def smoothers(particles: int, lag: int, cells: int) -> dict[str, jf.Method]:
    return {
        EXACT: jf.Grid(cells, bounds=(-35, 35)),
        "Particle smoother": jf.Particle(particles, lag=lag),
        "Extended smoother": jf.Extended(),
    }


def run(seed: int, particles: int, lag: int, cells: int, rows: int) -> dict[str, Any]:
    model = jf.examples.nonlinear_growth()
    simulating, smoothing = jax.random.split(jax.random.key(seed))
    simulation = jf.simulate(model, rows, key=simulating)
    truth, y = np.asarray(simulation.states)[:, 0], np.asarray(simulation.observations)[:, 0]
    results = {
        name: jf.smooth(model, y, method, key=smoothing, quantiles=common.LEVELS)
        for name, method in smoothers(particles, lag, cells).items()
    }

    figure, grid = common.panels(f"Truth (dashed), {common.FAN}", 1 + len(results), 1, sharex=True)
    table = pd.DataFrame({"n": range(1, rows + 1), "data": y, "truth": truth})
    grid[0, 0].plot(table["n"], y, "o-", color=plots.DATA, ms=3, linewidth=0.6)
    grid[0, 0].set_title("Data: the state's square over 20, plus noise")
    scores, exact = {}, np.asarray(results[EXACT].mean)[:, 0]
    for axes, (name, result) in zip(grid[1:, 0], results.items(), strict=True):
        common.fan(axes, name, common.quantiles_of(result), truth)
        table[name] = mean = np.asarray(result.mean)[:, 0]
        scores[name] = {
            "log_likelihood": float(result.log_likelihood),
            "rmse_to_truth": common.rmse(mean, truth),
            "rmse_to_exact": common.rmse(mean, exact),
        }
    return {
        "lines": common.table_lines("means", scores),
        "summary": {"scores": scores},
        "table": table,
        "figures": {"figure.png": figure},
    }
