"""The models that `jf.auto` combines, and the values of their parameters that it averages over.

In each, y = level + seasons + regression + noise, and the level is a random walk. They differ in
one further state, an AR(1): a drift or a damped slope, which the level adds up, or a deviation from
the level. Variances are multiples of one scale σ², which is estimated for each setting.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilter.families.additive import ComponentSum
from jaxfilter.families.components.seasonal import Seasonal
from jaxfilter.families.joining import block_diagonal

NAMES = "local level", "level with drift", "damped trend", "level with AR(1)"
LEVEL, DRIFT, DAMPED, REVERTING = range(4)
# The prior variance that stands for a flat one, on the level and on standardised regressors.
WIDE = 1e8

# The level's share of the variance of a step. The noise has the rest.
_SHARES = 0.003, 0.03, 0.12, 0.35, 0.7, 0.97
_DRIFTS = 0.01, 0.1, 1, 100
_SLOPES = 0.003, 0.03, 0.3, 5
_DAMPING = 0.9
# A season's variance at the start, and what it gains in one period.
_SEASONS = (0, 0), (0.3, 0), (1, 0.03), (5, 0), (5, 0.15), (1000, 0.03)


class Settings(NamedTuple):
    """A row for each point of the grid."""

    candidate: Int[np.ndarray, " G"]
    level_var: Float[np.ndarray, " G"]
    persistence: Float[np.ndarray, " G"]  # of the further state
    further_var: Float[np.ndarray, " G"]  # its stationary variance
    seasonal_var: Float[np.ndarray, " G"]
    seasonal_change: Float[np.ndarray, " G"]


class Systems(NamedTuple):
    """Each setting's model. Q and the prior's covariance are diagonal."""

    F: Float[np.ndarray, "G d d"]
    Q: Float[np.ndarray, "G d"]
    H: Float[np.ndarray, "G d"]  # with 0 for the regressors, which come last
    R: Float[np.ndarray, " G"]
    initial_var: Float[np.ndarray, "G d"]


@functools.cache
def grid(is_seasonal: bool) -> Settings:
    trends = [
        *((LEVEL, share, 0, 0) for share in _SHARES),
        *itertools.product([DRIFT], _SHARES, [1], _DRIFTS),
        *itertools.product([DAMPED], _SHARES, [_DAMPING], _SLOPES),
        *itertools.product([REVERTING], (1e-4, 0.02), (0.6, 0.9), (0.5, 10)),
    ]
    rows = [(*a, *b) for a in trends for b in (_SEASONS if is_seasonal else _SEASONS[:1])]
    candidate, *rest = np.array(rows).T.copy()
    return Settings(candidate.astype(int), *rest)


def harmonics(period: float) -> int:
    """All of a day's hours or a year's months, and a smooth shape for a much longer period."""
    return min(int(period // 2), 12 if period <= 200 else 6)


def systems(settings: Settings, seasons: tuple[float, ...], regressors: int) -> Systems:
    kind, share, persistence, further, size, change = settings
    waves, seen, weights, periods = _seasonal_states(seasons)
    ones, is_seen = np.ones(len(kind)), kind == REVERTING
    F = ones[:, None, None] * block_diagonal([np.eye(2), waves, np.eye(regressors)])
    F[:, 0, 1], F[:, 1, 1] = ~is_seen, persistence
    none = np.zeros((len(kind), regressors))
    Q = share, further * (1 - persistence**2), np.outer(change, weights / periods), none
    prior = WIDE * ones, further, np.outer(size, weights), none + WIDE
    H = ones, is_seen, np.outer(ones, seen), none
    return Systems(F, np.column_stack(Q), np.column_stack(H), 1 - share, np.column_stack(prior))


@functools.lru_cache(64)
def _seasonal_states(seasons: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """Their F and H, and each one's period and share of its season's variance.

    The share of a harmonic is inverse to its frequency, which favours smooth shapes.
    """
    parts = ComponentSum(tuple(Seasonal(x, harmonics(x)) for x in seasons)).components
    F, H, weights, periods = [np.eye(0)], [], [], []
    for part in parts:
        assert isinstance(part, Seasonal)
        block = part.block({part.variance: np.ones(())})
        pairs = [wave for wave in part.waves if 2 * wave < part.period]
        waves = np.array([*pairs, *pairs, *part.waves[len(pairs) :]])
        F.append(np.asarray(block.transition))
        H += list(block.observation[0])
        weights += list(1 / waves / sum(1 / wave for wave in part.waves))
        periods += [part.period] * len(waves)
    return block_diagonal(F), *map(np.array, (H, weights, periods))
