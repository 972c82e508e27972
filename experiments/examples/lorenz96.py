"""Ensemble filters on Lorenz-96, in the setting of Sakov and Oke (2008)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf

RING, BURN_IN, SHOWN = np.arange(40), 400, 300


def run(seed: int, rows: int) -> dict[str, Any]:
    methods = {
        "Perturbed, 40 members": jf.Ensemble(40, 1.06, "perturbed"),
        "DEnKF, 40": jf.Ensemble(40, 1.01, "denkf"),
        "Square root, 40": jf.Ensemble(40, 1.01),
        "Local transform, 7": jf.Ensemble(
            7, 1.04, "transform", jf.GaspariCohn((RING, RING), 14.6, period=40)
        ),
    }
    model, (simulating, key) = jf.examples.lorenz96(), jax.random.split(jax.random.key(seed))
    truth, table = jf.simulate(model, BURN_IN + rows, key=simulating), pd.DataFrame()
    for name, method in methods.items():
        found = jf.filter(model, truth.observations, method, key=key, save="mean")
        table[name] = np.sqrt(np.mean((found.mean - truth.states)[BURN_IN:] ** 2, 1))
    figure = Figure(figsize=(10, 7))
    top, bottom = figure.subplots(2)
    image = top.imshow(truth.states[-SHOWN:].T, aspect="auto", cmap="RdBu_r", origin="lower")
    top.set(title=f"The true states in the last {SHOWN} time steps", ylabel="State")
    top.grid(False)
    figure.colorbar(image, ax=top)
    for name, errors in table.items():
        bottom.plot(errors.rolling(50).mean(), linewidth=1, label=name)
    bottom.set(title="RMSE, over 50 time steps", ylim=(0, None))
    bottom.legend(loc="lower center", ncols=4)
    lines = [f"{name}: RMSE {error:.3f}" for name, error in table.mean().items()]
    return {
        "lines": lines,
        "summary": {"rmse": dict(table.mean())},
        "table": table,
        "figures": {"figure.png": figure},
    }
