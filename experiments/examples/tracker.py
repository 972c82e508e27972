"""A target passes behind the sensor, where bearings jump by 2π, and some readings are clutter."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.labelled import plots

STEPS, TURN = 80, (35, 44)
COLOURS = plots.FILTERED, plots.FORECAST, plots.ESTIMATE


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
    for (name, track), colour in zip(tracks.items(), COLOURS, strict=True):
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
    turning, drawn = manoeuvre(seed)
    lines += [f"With a manoeuvre, {name}: RMSE {error:.2f}" for name, error in turning.items()]
    return {
        "lines": lines,
        "summary": {"rmse": errors, "manoeuvre_rmse": turning},
        "table": table,
        "figures": {"figure.png": figure, "manoeuvre.png": drawn},
    }


def manoeuvre(seed: int, runs: int = 20) -> tuple[dict[str, float], Figure]:
    """A target that goes straight, turns sharply, and goes straight again."""
    heading = np.clip(np.arange(STEPS) - TURN[0], 0, TURN[1] - TURN[0]) * 0.25
    velocity = 1.5 * np.column_stack([np.sin(heading), -np.cos(heading)])
    place = np.array([-60.0, 40.0]) + velocity.cumsum(0)
    exact = np.column_stack([np.hypot(*place.T), np.arctan2(place[:, 1], place[:, 0])])
    ys = exact + np.random.default_rng(seed).normal(size=(runs, STEPS, 2)) * [1.0, 0.02]
    steady, agile = (
        jf.examples.range_and_bearing(x, initial_mean=(-60, 40, 0, -1.5)) for x in (0.01, 0.4)
    )
    both = jf.Switching([steady, agile], transition=[[0.98, 0.02], [0.1, 0.9]])
    filters = {
        "Steady": (steady, jf.Extended()),
        "Agile": (agile, jf.Extended()),
        "IMM": (both, jf.IMM()),
    }
    figure, errors = Figure(figsize=(9, 8)), {}
    track, below = figure.subplots(2, height_ratios=(3, 1))
    track.plot(*place.T, "--", color="black", linewidth=1, label="Truth")
    for (name, (model, method)), colour in zip(filters.items(), COLOURS, strict=True):
        found = jax.vmap(lambda y, m=model, how=method: jf.filter(m, y, how))(ys)
        errors[name] = float(np.sqrt(((found.mean[..., :2] - place) ** 2).sum(-1).mean()))
        track.plot(*found.mean[0, :, :2].T, color=colour, linewidth=1.2, label=name)
    track.set(aspect="equal", title="A sharp turn")
    track.legend()
    below.plot(found.regimes[0, :, 1], color=plots.ESTIMATE)
    below.axvspan(*TURN, color=plots.DATA, alpha=0.12, linewidth=0)
    below.set(title="IMM's probability of the agile model; the turn is shaded", xlabel="Time step")
    return errors, figure
