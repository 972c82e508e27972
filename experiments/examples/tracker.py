"""A target passes behind the sensor, where bearings jump by 2π, and some readings are clutter."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.labelled import plots


def run(seed: int, readings: int, clutter: float, gate: float) -> dict[str, Any]:
    rng, model = np.random.default_rng(seed), jf.examples.range_and_bearing()
    times = rng.exponential(size=readings).cumsum()
    truth = jf.simulate(model, readings, key=jax.random.key(seed), times=times)
    is_false = rng.random(readings) < clutter
    y = truth.observations + is_false[:, None] * rng.normal(size=(readings, 2)) * [25, 0.5]
    tracks = {
        "No gate": jf.filter(model, y, jf.Unscented(), times=times),
        "Gated": jf.filter(model, y, jf.Unscented(gate=gate), times=times),
        "Gated and smoothed": jf.smooth(model, y, jf.Unscented(gate=gate), times=times),
    }
    figure = Figure(figsize=(9, 7))
    axes, place = figure.subplots(), np.asarray(truth.states)[:, :2]
    axes.plot(
        *(y[:, 0] * np.array([np.cos(y[:, 1]), np.sin(y[:, 1])])),
        ".",
        color=plots.DATA,
        label="Readings",
    )
    axes.plot(*place.T, "--", color="black", linewidth=1, label="Truth")
    errors, table = {}, pd.DataFrame({"time": times, "x": place[:, 0], "y": place[:, 1]})
    for (name, track), colour in zip(
        tracks.items(), (plots.FILTERED, plots.FORECAST, plots.ESTIMATE), strict=True
    ):
        table[[f"{name}: x", f"{name}: y"]] = found = np.asarray(track.mean)[:, :2]
        errors[name] = float(np.sqrt(((found - place) ** 2).sum(1).mean()))
        axes.plot(*found.T, color=colour, linewidth=1.2, label=name)
    axes.plot(0, 0, "^", color="black", label="Sensor")
    axes.set(aspect="equal", title="Range and bearing, at uneven times")
    axes.legend()
    gated = np.asarray(tracks["Gated"].gated)
    lines = [f"{name}: RMSE {error:.2f}" for name, error in errors.items()]
    caught, lost = gated[is_false].sum(), gated[~is_false].sum()
    lines.append(f"The gate took {caught} of {is_false.sum()} false readings, and {lost} true ones")
    return {
        "lines": lines,
        "summary": {"rmse": errors},
        "table": table,
        "figures": {"figure.png": figure},
    }
