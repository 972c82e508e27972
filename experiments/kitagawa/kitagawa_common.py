"""What the experiments share: the jumping trend, its two models, and the seven-quantile fan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.terminal import aligned
from jaxfilter.labelled import plots

# For a normal distribution: the mean, and 1, 2 and 3 standard deviations to each side.
LEVELS = (0.0013, 0.0227, 0.1587, 0.5, 0.8413, 0.9773, 0.9987)
FAN = "median, and bands from 0.13, 2.27 and 15.87% to 84.13, 97.73 and 99.87%"


def jumping_trend(seed: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A mean of 0, -1, 1 and 0, changing after 20, 50 and 70% of the rows, and noisy data."""
    share = np.arange(rows) / rows
    truth = np.select([share < 0.2, share < 0.5, share < 0.7], [0.0, -1.0, 1.0], 0.0)
    return truth, truth + np.random.default_rng(seed).normal(size=rows)


def random_walk(step_var: float, noise_var: float) -> jf.LinearGaussian:
    return jf.LinearGaussian(
        transition=1.0,
        transition_cov=step_var,
        observation=1.0,
        observation_cov=noise_var,
        initial_cov=1.0,
    )


def gaussian_walk() -> jf.LinearGaussian:
    """Equation 20."""
    return random_walk(1.22e-2, 1.043)


def cauchy_walk() -> jf.LinearNonGaussian:
    """Equation 21, where 3.48e-5 is the squared scale."""
    return jf.LinearNonGaussian(random_walk(3.48e-5, 1.022), transition_noise=jf.dist.Cauchy())


def quantiles_of(result: jf.Result, entry: int = 0) -> np.ndarray:
    """The (rows, 7) quantiles of one entry of a result that was asked for `LEVELS`."""
    return np.asarray(result.quantiles).reshape(len(result.mean), -1, len(LEVELS))[:, entry]


def median_of(result: jf.Result, entry: int = 0) -> np.ndarray:
    return quantiles_of(result, entry)[:, LEVELS.index(0.5)]


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def panels(title: str, rows: int, columns: int, **sharing: str | bool) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, 0.7 + 2.5 * rows))
    figure.suptitle(title, x=0.01, ha="left", fontsize=11.5)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def fan(
    axes: Axes,
    title: str,
    quantiles: np.ndarray,
    truth: np.ndarray | None = None,
    times: np.ndarray | None = None,
) -> None:
    times = np.arange(1, len(quantiles) + 1) if times is None else times
    for outer in range(3):
        lower, upper = quantiles[:, outer], quantiles[:, -1 - outer]
        axes.fill_between(times, lower, upper, color=plots.ESTIMATE, alpha=0.18, linewidth=0)
    axes.plot(times, quantiles[:, 3], color=plots.ESTIMATE, linewidth=1.2, label="Median")
    if truth is not None:
        axes.plot(times, truth, "--", color=plots.FORECAST, linewidth=1, label="Truth")
    axes.set_title(title)


def dots(axes: Axes, y: np.ndarray, times: np.ndarray | None = None) -> None:
    times = np.arange(1, len(y) + 1) if times is None else times
    axes.plot(times, y, "o", color=plots.DATA, ms=2, mew=0, alpha=0.6, label="Data")


def table_lines(heading: str, rows: dict[str, dict[str, float]]) -> list[str]:
    """Lay out one row of figures for each name."""
    keys = list(dict.fromkeys(key for row in rows.values() for key in row))
    cells = [
        [name, *(f"{row[key]:.5g}" if key in row else "" for key in keys)]
        for name, row in rows.items()
    ]
    return aligned([[heading, *keys], *cells])
