"""An AR(1) state seen through skewed noise, and its posterior by NumPy quadrature.

The noise has mean 0 and variance 1, so a method that took it for a normal would give the answers of
the same model with standard normal noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import jaxfilter as jf

WEIGHTS, LOCS, SCALES = (0.8, 0.2), (-0.4, 1.6), (0.3, 1.2)
# The step is a third of the narrowest scale, which makes the sums exact to rounding.
POINTS, STEP = np.linspace(-12, 12, 241, retstep=True)


def with_skewed_noise(linear):
    noise = jf.dist.Mixture(WEIGHTS, list(map(jf.dist.Normal, LOCS, SCALES)))
    return jf.LinearNonGaussian(linear, observation_noise=noise)


def density(noise):
    return stats.norm.pdf(noise[..., None], LOCS, SCALES) @ WEIGHTS


class Posterior(NamedTuple):
    filtered: np.ndarray
    smoothed: np.ndarray
    log_likelihood: float


def posterior(phi, y):
    """The means for x[t] = phi x[t-1] + v and y[t] = x[t] + w, where only w is not normal."""
    moves = STEP * stats.norm.pdf(POINTS - phi * POINTS[:, None])
    fits = np.nan_to_num(density(y[:, None] - POINTS), nan=1.0)
    chances, filtered, total = STEP * stats.norm.pdf(POINTS), [], 0.0
    for fit in fits:
        chances = chances @ moves * fit
        total += np.log(chances.sum())
        chances /= chances.sum()
        filtered.append(chances)
    later, smoothed = np.ones(len(POINTS)), []
    for chances, fit in zip(filtered[::-1], fits[::-1], strict=True):
        smoothed.append(chances * later / (chances @ later))
        later = moves @ (fit * later)
    return Posterior(filtered @ POINTS, smoothed[::-1] @ POINTS, total)


def best_offset(phi, y):
    """The constant in y of greatest likelihood."""
    return optimize.minimize_scalar(lambda d: -posterior(phi, y - d).log_likelihood, (0, 1)).x
