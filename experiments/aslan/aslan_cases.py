"""The thesis's settings and printed values, and our errors on the same settings."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import jaxfilter as jf
from jaxfilter.app.tasks.study.trials import Scores, Trials

# Trials, with the replications and the key filled in.
Start = Callable[..., Trials]

FIGURE = "Figure 1"
NOISE_POINTS, INITIAL_POINTS = 40, 10
_EKF = (0.5403, 1.9134, 4.4610, 7.6728, 11.2825, 15.4363)
# For var(w) from 1 to 6.
PRINTED = {
    ("Table 1", "EKF"): _EKF,
    ("Table 1", "DQF"): (0.7294, 1.6048, 3.9705, 11.3385, 28.5365, 64.8481),
    ("Table 2", "EKF"): _EKF,
    ("Table 2", "DQF"): (0.5601, 0.9251, 0.7533, 0.7340, 1.3653, 2.2599),
    ("Table 3", "EKF"): (0.3846, 0.6743, 0.9137, 1.0931, 1.2556, 1.2727),
    ("Table 3", "DQF"): (0.4027, 0.6686, 0.8989, 1.0730, 1.1917, 1.2651),
}


class Case(NamedTuple):
    source: str
    method: str
    state_var: float
    noise_points: int | None
    runs: int  # that the thesis averages
    printed: float
    errors: np.ndarray
    statuses: np.ndarray


def one_step(start: Start, particles: int) -> Iterator[Case]:
    """Tables 1 to 3 and Figure 1."""
    trials = start(jf.examples.geometric_brownian, steps=1, measures=["filter_rmse"])
    for volatility, tables in (
        (2.0, {"Table 1": (3, 3), "Table 2": (NOISE_POINTS, INITIAL_POINTS)}),
        (0.1, {"Table 3": (NOISE_POINTS, INITIAL_POINTS)}),
    ):
        for at, variance in enumerate(map(float, range(1, 7))):
            sample = trials.simulate({"volatility": volatility, "state_var": variance})
            extended = _norms(trials.score(jf.Extended(), sample))
            for table, (noise, initial) in tables.items():
                trellis = _norms(trials.score(_padded_trellis(variance, noise, initial), sample))
                yield Case(table, "EKF", variance, None, 20, PRINTED[table, "EKF"][at], *extended)
                yield Case(table, "DQF", variance, noise, 20, PRINTED[table, "DQF"][at], *trellis)

    sample = trials.simulate({"volatility": 2.0, "state_var": 5.0})
    yield Case(FIGURE, "EKF", 5.0, None, 20, np.nan, *_norms(trials.score(jf.Extended(), sample)))
    for noise in range(1, NOISE_POINTS + 1):
        scores = trials.score(_padded_trellis(5.0, noise, INITIAL_POINTS), sample)
        yield Case(FIGURE, "DQF", 5.0, noise, 20, np.nan, *_norms(scores))


def two_steps(start: Start, particles: int) -> Iterator[Case]:
    """Table 4. The DQF traces its best path back, so it smooths where the EKF only filters."""
    filtering = start(jf.examples.geometric_brownian, steps=2, measures=["filter_rmse"])
    smoothing = start(jf.examples.geometric_brownian, steps=2, measures=["smoother_rmse"])
    sample = filtering.simulate({"state_var": 5.0})
    extended = filtering.score(jf.Extended(), sample)
    yield Case("Table 4", "EKF", 5.0, None, 20, 55.8102, *_norms(extended, 2))
    # Only the last row is pruned, which leaves its best node.
    trellis = smoothing.score(jf.Trellis(20, INITIAL_POINTS, max_nodes=20 * INITIAL_POINTS), sample)
    yield Case("Table 4", "DQF", 5.0, 20, 20, 11.7439, *_norms(trellis, 2))


def prediction(start: Start, particles: int) -> Iterator[Case]:
    """Table 5, with the error in the log of the price."""
    trials = start(jf.examples.log_geometric_brownian, steps=5, measures=["prediction_last"])
    return _against_sir("Table 5", trials, particles, (3.7928, 2.9726), rows=1)


def growth(start: Start, particles: int) -> Iterator[Case]:
    """Table 6, with the error in the log of productivity."""
    trials = start(jf.examples.stochastic_growth, steps=5, measures=["filter_rmse"])
    return _against_sir("Table 6", trials, particles, (2.0875, 1.2836), rows=5)


PARTS = {part.__name__: part for part in (one_step, two_steps, prediction, growth)}


def _against_sir(
    table: str, trials: Trials, particles: int, printed: tuple[float, float], rows: int
) -> Iterator[Case]:
    sample = trials.simulate({})
    methods = {"EKF": jf.Extended(), "SIR": jf.Particle(particles, ess_threshold=1.0)}
    for (name, method), value in zip(methods.items(), printed, strict=True):
        yield Case(table, name, 1.0, None, 1000, value, *_norms(trials.score(method, sample), rows))


def _norms(scores: Scores, rows: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The thesis's error is the root of a sum over rows, not of a mean."""
    (errors,), (statuses,) = scores.errors.values(), scores.statuses.values()
    return errors * rows**0.5, statuses


def _padded_trellis(variance: float, noise: int, initial: int) -> jf.Trellis:
    """Points of no probability give all trellises two shapes, and so two compilations."""

    def padded(mean: float, variance: float, count: int, size: int) -> tuple[np.ndarray, ...]:
        parts = jf.quantize(jf.dist.Normal(mean, variance**0.5), count)
        return tuple(np.pad(np.asarray(part), (0, size - count)) for part in parts)

    return jf.Trellis(
        padded(0.0, variance, noise, 12 if noise <= 12 else NOISE_POINTS),
        padded(1.0, 0.1, initial, INITIAL_POINTS),
        max_nodes=INITIAL_POINTS,
    )
