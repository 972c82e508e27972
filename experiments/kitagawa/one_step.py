"""One cycle of the particle filter, stage by stage, against the exact distributions (§2.5)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from kitagawa_common import panels, random_walk, table_lines
from matplotlib.axes import Axes
from scipy import integrate, special, stats

import jaxfilter as jf
from jaxfilter.labelled import plots

SCALE = 0.1
POINTS = np.linspace(-8, 8, 3201)


def run(seed: int, particles: int, observation: float) -> dict[str, Any]:
    model = jf.LinearNonGaussian(random_walk(SCALE**2, 1.0), transition_noise=jf.dist.Cauchy())
    first = jf.start(model, jf.Particle(particles, ess_threshold=1), key=jax.random.key(seed))
    second, _ = jf.step(model, first, observation)
    # A step begins by resampling the last one's particles, so one more step shows the outcome.
    third, _ = jf.step(model, second, np.nan)
    before, after = (np.asarray(state.belief.particles)[:, 0] for state in (first, second))
    equal, shares = np.full(particles, 1 / particles), np.asarray(second.belief.weights.normalised)
    clouds = {
        "initial": (before, equal),
        "system noise": (after - before[np.asarray(second.belief.parents)], equal),
        "predictor": (after, equal),
        "filter": (after, shares),
        "resampled filter": (after[np.asarray(third.belief.parents)], equal),
    }

    title = f"One step with {particles:,} particles and y = {observation:g}"
    figure, grid = panels(title, len(clouds), 2, sharex=True)
    figure.set_figheight(10)
    gaps, blocks = {}, []
    for axes, (name, (xs, weights)), (density, cdf) in zip(
        grid, clouds.items(), _exact(observation), strict=True
    ):
        order = np.argsort(xs)
        xs, weights = xs[order], weights[order]
        below, exact = np.cumsum(weights), np.interp(xs, POINTS, cdf)
        gap = max(np.abs(below - exact).max(), np.abs(below - weights - exact).max())
        gaps[name] = {"largest_cdf_error": float(gap), "distinct": len(np.unique(xs))}
        blocks.append(pd.DataFrame({"stage": name, "particle": xs, "weight": weights}))
        _draw(axes, name, xs, weights, density, cdf)
    plots.legend_above(grid[0, 1])
    return {
        "lines": table_lines("stage", gaps),
        "summary": {"stages": gaps},
        "table": pd.concat(blocks),
        "figures": {"figure.png": figure},
    }


def _exact(observation: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The density and distribution function of each stage."""
    predictor = special.voigt_profile(POINTS, 1.0, SCALE)  # A normal plus a Cauchy.
    area = integrate.cumulative_trapezoid(predictor, POINTS, initial=0)
    joint = predictor * stats.norm.pdf(observation - POINTS)
    mass = integrate.cumulative_trapezoid(joint, POINTS, initial=0)
    filtered = joint / mass[-1], mass / mass[-1]
    return [
        (stats.norm.pdf(POINTS), stats.norm.cdf(POINTS)),
        (stats.cauchy.pdf(POINTS, scale=SCALE), stats.cauchy.cdf(POINTS, scale=SCALE)),
        (predictor, area + (1 - area[-1]) / 2),
        filtered,
        filtered,
    ]


def _draw(
    axes: list[Axes],
    name: str,
    xs: np.ndarray,
    weights: np.ndarray,
    density: np.ndarray,
    cdf: np.ndarray,
) -> None:
    left, right = axes
    places, copies = np.unique(xs, return_inverse=True)
    masses = np.bincount(copies, weights)
    heights = 0.3 * density.max() * masses / masses.max()
    left.vlines(places, 0, heights, color=plots.ESTIMATE, linewidth=0.6)
    left.plot(POINTS, density, color=plots.DATA, linewidth=1)
    left.set(title=f"{name.capitalize()}: density, and particles by weight", xlim=(-4, 4))
    steps = np.r_[POINTS[0], xs, POINTS[-1]], np.r_[0, np.cumsum(weights), 1]
    right.step(*steps, where="post", color=plots.ESTIMATE, linewidth=1.8, label="Particles")
    right.plot(POINTS, cdf, color=plots.DATA, linewidth=1, label="Exact")
    right.set_title("Distribution function")
