"""The blocks that a structural model is made of."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Block(NamedTuple):
    """x[t] = F x[t-1] + G v, and the component is h·x. All its noises have one variance."""

    transition: Float[np.ndarray, "d d"]
    loading: Float[np.ndarray, "d k"]
    observation: Float[np.ndarray, " d"]

    @property
    def size(self) -> int:
        return len(self.transition)


def block_diagonal(*blocks: Float[np.ndarray, "..."]) -> Any:
    """As SciPy's, whose import would add a tenth to a script that loads its fit from the cache."""
    parts = [np.array(block, ndmin=2) for block in blocks]
    return np.block(
        [[a if a is b else np.zeros((len(a), b.shape[1])) for b in parts] for a in parts]
    )


def trend(order: int) -> Block:
    """Level, slope and so on. Differences keep their digits here, as lagged levels would not."""
    identity = np.eye(order)
    return Block(identity + np.eye(order, k=1), identity[:, -1:], identity[0])


def companion(first_row: Float[np.ndarray, " d"]) -> Block:
    """The new value is `first_row` times the last d, plus noise."""
    size = len(first_row)
    transition = np.eye(size, k=-1)
    transition[0] = first_row
    return Block(transition, np.eye(size, 1), np.eye(1, size)[0])


def dummy_season(period: int) -> Block:
    """Any `period` consecutive values sum to white noise."""
    return companion(-np.ones(period - 1))


def harmonic_season(period: float, harmonics: int) -> Block:
    """Sinusoids whose amplitudes wander. All cosines come first, so that F is four diagonals."""
    paired = harmonics - (2 * harmonics == period)  # the fastest wave of an even period has no sine
    angles = 2 * np.pi * np.arange(1, paired + 1) / period
    cos, sin = np.diag(np.cos(angles)), np.diag(np.sin(angles))
    transition = block_diagonal(np.block([[cos, sin], [-sin, cos]]), -np.eye(harmonics - paired))
    seen = np.repeat([1.0, 0.0, 1.0], [paired, paired, harmonics - paired])
    return Block(transition, np.eye(len(seen)), seen)


def coefficients(count: int) -> Block:
    """Constant states. Their observation row is the regressors', and is filled in later."""
    return Block(np.eye(count), np.zeros((count, 0)), np.zeros(count))
