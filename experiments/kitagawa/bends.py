"""A second-order trend with three bends, and its τ² by maximum likelihood (§4.1)."""

from typing import Any

import jax
import kitagawa_common as common
import numpy as np
import pandas as pd

import jaxfilter as jf

NOISE_VAR = 0.36


def run(
    seed: int, particles: int, search_particles: int, plain_particles: int, steps: int, rows: int
) -> dict[str, Any]:
    share = np.arange(rows) / rows
    slope = np.select([share < 0.3, share < 0.5, share < 0.8], [0.02, -0.06, 0.04], -0.03)
    trend = np.cumsum(slope) - slope  # As in the state, a slope leads to the next row.
    y = trend + np.random.default_rng(seed).normal(0, NOISE_VAR**0.5, rows)

    key, start = jax.random.key(seed), {"noise_var": jf.fixed(NOISE_VAR)}
    gaussian = jf.fit(jf.Structural(2), y, start=start)
    family = jf.Structural(2, trend_noise=jf.dist.Cauchy())
    cauchy = jf.fit(
        family, y, jf.RaoBlackwell(search_particles), start=start, max_steps=steps, key=key
    )
    fits = {"Gaussian": (gaussian, jf.Kalman()), "Cauchy": (cauchy, jf.RaoBlackwell(particles))}

    # The paper's own method needs a proper prior, and takes the τ² just fitted.
    prior = {"initial_mean": [y[:10].mean(), 0], "initial_cov": np.diag([NOISE_VAR, 0.05**2])}
    runs = {name: (fit, fit.model, method) for name, (fit, method) in fits.items()}
    for name, noise in {"Gaussian": None, "Cauchy": jf.dist.Cauchy()}.items():
        fit = fits[name][0]
        model = jf.Structural(2, trend_noise=noise, **prior).build(fit.params)
        runs[f"{name}, particles"] = fit, model, jf.Particle(plain_particles)

    figure, grid = common.panels(f"Truth (dashed), {common.FAN}", 2, 4, sharex=True, sharey="row")
    figure.set_figwidth(16)
    figure.set_figheight(7)
    table = pd.DataFrame({"n": range(1, rows + 1), "data": y, "trend": trend, "slope": slope})
    scores = {}
    for column, (name, (fit, model, method)) in zip(grid.T, runs.items(), strict=True):
        result = jf.smooth(model, y, method, key=key, quantiles=common.LEVELS)
        scores[name] = {
            "tau2": float(fit.params["trend_var"]),
            "std_error": float(fit.standard_errors["trend_var"]),
            "log_likelihood": float(result.log_likelihood),
        }
        for entry, (part, truth) in enumerate({"trend": trend, "slope": slope}.items()):
            common.fan(column[entry], f"{name}: {part}", common.quantiles_of(result, entry), truth)
            table[f"{name} {part}"] = median = common.median_of(result, entry)
            scores[name][f"{part}_rmse"] = common.rmse(median, truth)
        common.dots(column[0], y)
    return {
        "lines": common.table_lines("steps", scores),
        "summary": {"scores": scores},
        "table": table,
        "figures": {"figure.png": figure},
    }
