"""Seasonal adjustment of quarterly series under Gaussian and Cauchy noise (§4.2)."""

from typing import Any

import jax
import kitagawa_common as common
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tables.bundled import load_dataset

PARTS = ("trend", "seasonal")
LAG = 12


def run(
    seed: int, particles: int, search_particles: int, plain_particles: int, steps: int, rows: int
) -> dict[str, Any]:
    # Series of one length share their compiled programs.
    series = {"simulated": _simulated(seed, rows), "co2": _carbon_dioxide(rows)}
    noises = {"trend_noise": jf.dist.Cauchy(), "seasonal_noise": jf.dist.Cauchy()}
    cauchy = jf.Structural(2, 4, **noises)
    key, scores, figures = jax.random.key(seed), {}, {}
    for source, frame in series.items():
        y, times = frame["data"].to_numpy(), frame.index.to_numpy()
        search = jf.RaoBlackwell(search_particles)
        fits = {
            "Gaussian": (jf.fit(jf.Structural(2, 4), y), jf.Kalman()),
            "Cauchy": (
                jf.fit(cauchy, y, search, max_steps=steps, key=key),
                jf.RaoBlackwell(particles),
            ),
        }
        runs = {name: (fit, fit.model, method) for name, (fit, method) in fits.items()}
        for name, options in {"Gaussian": {}, "Cauchy": noises}.items():
            fit = fits[name][0]
            model = jf.Structural(2, 4, **options, **_prior(y, fit.params["noise_var"])).build(
                fit.params
            )
            runs[f"{name}, particles"] = fit, model, jf.Particle(plain_particles, lag=LAG)
        title = "Truth (dashed)," if "trend" in frame else "Carbon dioxide at Mauna Loa in ppmv:"
        figure, grid = common.panels(f"{title} {common.FAN}", 3, 4, sharex=True, sharey="row")
        figure.set_figwidth(16)
        # The trend's two states come first, and then the season's three.
        options = {"key": key, "quantiles": common.LEVELS, "readout": np.eye(5)[[0, 2]]}
        for column, (name, (fit, model, method)) in zip(grid.T, runs.items(), strict=True):
            result = jf.smooth(model, y, method, **options)
            score = {"log_likelihood": float(result.log_likelihood)}
            for entry, part in enumerate(PARTS):
                truth = frame[part].to_numpy() if part in frame else None
                quantiles = common.quantiles_of(result, entry)
                common.fan(column[entry], f"{name}: {part}", quantiles, truth, times)
                frame[f"{name} {part}"] = median = common.median_of(result, entry)
                if truth is not None:
                    score[f"{part}_rmse"] = common.rmse(median, truth)
            common.dots(column[0], y, times)
            common.dots(column[2], y - sum(frame[f"{name} {part}"] for part in PARTS), times)
            column[2].set_title(f"{name}: residual")
            scores[f"{source}, {name}"] = score | {k: float(v) for k, v in fit.params.items()}
        figures[f"{source}.png"] = figure
    return {
        "lines": common.table_lines("series", scores),
        "summary": {"scores": scores},
        "table": pd.concat(series, names=["series", "time"]).reset_index(),
        "figures": figures,
    }


def _prior(y: np.ndarray, noise_var: float) -> dict[str, np.ndarray]:
    """A line and a fixed season through the first three years, with twice their variance."""
    still = jf.Structural(2, 4).build(
        {"trend_var": 0.0, "seasonal_var": 0.0, "noise_var": noise_var}
    )
    first, back = jf.smooth(still, y[:12]), np.linalg.inv(still.transition)
    cov = back @ first.cov[0] @ back.T
    return {"initial_mean": back @ first.mean[0], "initial_cov": cov + cov.T}


def _simulated(seed: int, rows: int) -> pd.DataFrame:
    """Growth, a slump of eight quarters in the middle, and a new season from its start."""
    n, middle = np.arange(rows), rows // 2
    trend = 20 + np.cumsum(np.select([n < middle, n < middle + 8], [0.4, -2.0], 0.2))
    before, after = np.array([3.0, -1.0, -4.0, 2.0]), np.array([-1.0, 3.0, -3.0, 1.0])
    season = np.where(n < middle, before[n % 4], after[n % 4])
    data = trend + season + np.random.default_rng(seed).normal(0, 0.5, rows)
    return pd.DataFrame({"data": data, "trend": trend, "seasonal": season}, index=n + 1)


def _carbon_dioxide(rows: int) -> pd.DataFrame:
    """The last quarterly means of the weekly record."""
    means = load_dataset("co2").iloc[:, 0].resample("QS").mean().iloc[-rows:]
    years = means.index.year + (means.index.month - 1) / 12
    return pd.DataFrame({"data": means.to_numpy()}, index=years)
