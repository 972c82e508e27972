"""Detection delay against the rate of false alarms, beside the paper's method and three others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from daumer_baselines import bocpd, cusum, particle
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import plots

WANDER, ONSET, HORIZON = 0.05, 300, 50
DETECTORS = {
    "monitor": (lambda y, x: jf.monitor.run(y, quiet_rows=x).alarm, [500, 1000, 2000, 5000]),
    "Daumer": (
        lambda y, x: jf.monitor.run(y, quiet_rows=x, method="daumer").alarm,
        [500, 1000, 2000, 5000],
    ),
    "particle filter": (lambda y, x: particle(y, x, WANDER), [0.6, 0.9, 0.99]),
    "CUSUM": (lambda y, x: cusum(y, x, WANDER), [4, 5, 6, 7, 9]),
    "BOCPD": (lambda y, x: bocpd(y, x, WANDER), [0.3, 0.1, 0.03, 0.01, 0.001]),
}
_COLOURS = plots.ESTIMATE, plots.DATA, "tab:purple", plots.FORECAST, plots.FILTERED
COLOURS = dict(zip(DETECTORS, _COLOURS, strict=True))
CHANGES = "5σ step", "0.2σ ramp"
BACKGROUNDS = "clean", "with spikes"


def run(seed: int, runs: int) -> dict[str, Any]:
    rng, since = np.random.default_rng(seed), np.arange(ONSET + HORIZON) - ONSET
    noise, steps = rng.normal(size=(2, runs, len(since)))
    quiet = noise + WANDER * steps.cumsum(1)
    spikes = (rng.random(quiet.shape) < 0.005) * rng.choice([-10, 10], quiet.shape)
    shapes = np.array([0 * since, 5 * (since >= 0), 0.2 * np.maximum(since + 1, 0)])
    rows = []
    for name, (detect, settings) in DETECTORS.items():
        alarms = jax.jit(jax.vmap(detect, (0, None)))
        for background, y in zip(BACKGROUNDS, (quiet, quiet + spikes), strict=True):
            for setting in settings:
                none, *changed = (np.asarray(alarms(y + x, jnp.float_(setting))) for x in shapes)
                row = {"detector": name, "background": background, "setting": setting}
                row["false alarms per 1000"] = 1000 * none[:, HORIZON:].mean()
                # A miss counts as the horizon.
                delays = [(found[:, ONSET:].cumsum(1) == 0).sum(1).mean() for found in changed]
                rows.append(row | dict(zip(CHANGES, delays, strict=True)))
    table = pd.DataFrame(rows)
    cells = [[a, b, *(f"{x:.4g}" for x in rest)] for a, b, *rest in table.to_numpy()]
    figure = _figure(table, 1000 / (runs * ONSET))
    return {
        "lines": aligned([list(table), *cells], 2),
        "table": table,
        "figures": {"delay.png": figure},
    }


def _figure(table: pd.DataFrame, one_alarm: float) -> Figure:
    figure = Figure(figsize=(10, 7))
    figure.suptitle("Mean delay in rows, against false alarms in 1000 rows")
    grid = figure.subplots(2, 2, sharex=True, sharey="col")
    for (name, background), part in table.groupby(["detector", "background"], sort=False):
        for axes, change in zip(grid[BACKGROUNDS.index(background)], CHANGES, strict=True):
            axes.plot(
                part["false alarms per 1000"], part[change], "o-", color=COLOURS[name], label=name
            )
            axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(one_alarm)), linscale=0.3)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_title(f"{change}, {background}")
    grid[0, 0].legend()
    return figure
