"""Weighing the candidates on each series, and combining their predictions."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilter.forecasting import candidates
from jaxfilter.forecasting.candidates import Settings
from jaxfilter.forecasting.filters import COLUMNS, predictions
from jaxfilter.forecasting.seasons import Seasons

# A candidate's weight is this power of its marginal likelihood. All of them are wrong somewhere,
# and at full power the best would take nearly all.
TEMPERING = 0.25
_THREADS = 2  # one filters while the other sums


class Trial(NamedTuple):
    """One series, with one choice of seasons and of transform."""

    y: Float[np.ndarray, " T"]  # with NaN for any time steps ahead
    regressors: Float[np.ndarray, "T k"]
    seasons: Seasons
    log: bool
    unit: float
    settings: Settings

    @property
    def origin(self) -> float:
        """The first value, on the scale of the model."""
        first = self.y[np.argmax(~np.isnan(self.y))]
        return float(np.log(first) if self.log else first)

    @property
    def standardised(self) -> Float[np.ndarray, " T"]:
        """In units of the geometric mean, the likelihoods of y and of log y are comparable."""
        return np.log(self.y) - self.origin if self.log else (self.y - self.origin) / self.unit

    @property
    def design(self) -> Float[np.ndarray, "T k"]:
        """A regressor that has not yet varied is left out."""
        seen = self.regressors[~np.isnan(self.y)]
        spread = np.ptp(seen, axis=0)
        return (self.regressors - seen.mean(0))[:, spread > 0] / spread[spread > 0]


class Weighing(NamedTuple):
    weights: Float[np.ndarray, " G"]
    scales: Float[np.ndarray, " G"]  # σ²
    evidence: float  # about a log marginal likelihood, comparable between the trials of a series


def unit_of(y: Float[np.ndarray, " T"]) -> float:
    seen = y[~np.isnan(y)]
    return float(np.exp(np.log(seen).mean()) if seen.min() > 0 else np.abs(seen).max() or 1)


def weigh(trials: Sequence[Trial], progress: Callable[[int], None]) -> list[Weighing]:
    def of_group(group: list[int], y: np.ndarray, blocks: Iterator[Any]) -> list[Weighing]:
        squares = determinants = 0.0
        for rows, means, variances in blocks:
            seen = ~np.isnan(y[rows, 0])
            errors = means - np.nan_to_num(y[rows])
            squares += ((seen / variances)[:, None] @ np.square(errors, out=errors))[:, 0]
            determinants += np.log(variances) @ seen
        first = trials[group[0]]
        left = max(np.sum(~np.isnan(first.y)) - 1 - first.design.shape[1], 1)
        squares = np.maximum(squares, np.finfo(float).tiny).T
        weights, evidence = _weights(first.settings, -(determinants + left * np.log(squares)) / 2)
        return list(map(Weighing, weights, squares / max(left - 2, 1), evidence))

    return _in_groups(trials, of_group, progress)


def combine(
    trials: Sequence[Trial], weighings: Sequence[Weighing], first_rows: Sequence[int]
) -> list[tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]]:
    """The mixture's mean and deviation of y or log y given the past, from each first row on."""

    def of_group(group: list[int], y: np.ndarray, blocks: Iterator[Any]) -> list[Any]:
        weights = np.array([weighings[at].weights for at in group])
        scales = np.array([weighings[at].scales for at in group])
        mean, var = np.zeros((2, *y.shape))
        for rows, means, variances in blocks:
            if rows.stop > min(first_rows[at] for at in group):
                mean[rows] = np.einsum("cg,gtc->tc", weights, means)
                between = np.einsum("cg,gtc->tc", weights, (means - mean[rows]) ** 2)
                is_diffuse = variances.min(0)[:, None] > candidates.WIDE * 1e-4
                within = variances.T @ (weights * scales).T
                var[rows] = between + np.where(is_diffuse & ~np.isnan(y[rows]), np.inf, within)
        found = []
        for at, own, spread in zip(group, mean.T, np.sqrt(var.T), strict=True):
            unit, rows = 1 if trials[at].log else trials[at].unit, slice(first_rows[at], None)
            found.append((trials[at].origin + unit * own[rows], unit * spread[rows]))
        return found

    return _in_groups(trials, of_group, lambda _: None)


def _weights(settings: Settings, scores: Float[np.ndarray, "C G"]) -> tuple[np.ndarray, np.ndarray]:
    """Within a candidate, the settings have their posterior probabilities."""
    weights, evidence = np.zeros_like(scores), []
    marks = [settings.candidate == kind for kind in np.unique(settings.candidate)]
    for own in marks:
        best = scores[:, own].max(1, keepdims=True)
        odds = np.exp(scores[:, own] - best)
        weights[:, own] = odds / odds.sum(1, keepdims=True)
        evidence.append(best[:, 0] + np.log(odds.mean(1)))
    tempered = TEMPERING * np.array(evidence)
    total = np.logaddexp.reduce(tempered)
    return weights * (np.exp(tempered - total).T @ np.array(marks)), total / TEMPERING


def _in_groups(
    trials: Sequence[Trial], of_group: Callable[..., list[Any]], progress: Callable[[int], None]
) -> list[Any]:
    """`of_group` on the trials that can share their covariances, put back in order."""
    alike: dict[Hashable, list[int]] = {}
    for at, trial in enumerate(trials):
        design = trial.design.tobytes() if trial.regressors.size else b""
        key = trial.seasons, id(trial.settings.level_var), np.isnan(trial.y).tobytes(), design
        alike.setdefault(key, []).append(at)
    groups = [x[at : at + COLUMNS] for x in alike.values() for at in range(0, len(x), COLUMNS)]

    def run(group: list[int]) -> list[Any]:
        first, y = trials[group[0]], np.column_stack([trials[at].standardised for at in group])
        systems = candidates.systems(first.settings, first.seasons, first.design.shape[1])
        return of_group(group, y, predictions(systems, y, first.design))

    found: dict[int, Any] = {}
    pool = ThreadPoolExecutor(_THREADS)
    try:
        for group, results in zip(groups, pool.map(run, groups), strict=True):
            found |= zip(group, results, strict=True)
            progress(len(found))
    finally:
        pool.shutdown(cancel_futures=True)
    return [found[at] for at in range(len(trials))]
