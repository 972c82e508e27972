"""Seasons."""

from typing import Any, Self

import numpy as np

from jaxfilter.core.pytree import replace, static
from jaxfilter.core.types import Data
from jaxfilter.families.additive import Component
from jaxfilter.families.components.base import Named, block
from jaxfilter.families.constraints import positive
from jaxfilter.families.family import Params
from jaxfilter.families.identification import shares
from jaxfilter.families.joining import block_diagonal
from jaxfilter.families.options import MOST_STATES, read_season
from jaxfilter.models.linear import LinearGaussian


class Seasonal(Named):
    """A pattern that repeats, and changes by noise of variance `seasonal_var`. It starts diffuse.

    In a sum with other seasons, its period joins its name, as in `seasonal_7_var`. It also leaves
    out any of its harmonics that a shorter season has.

    Args:
        period: In time steps. Over a whole period, the season sums to white noise.
        harmonics: Model it by this many sinusoids. That suits long periods, and is the default,
            with up to 6, for a period that is not whole.
        noise, name: As for `Trend`.

    Example:
        >>> jf.components.Seasonal(7) + jf.components.Seasonal(365.25, harmonics=3)
        seasonal_7 + seasonal_365.25
    """

    period: float = static(default=0)
    harmonics: int | None = static(default=None)
    waves: tuple[int, ...] = static(default=())  # the numbers of cycles in a period

    def __init__(
        self,
        period: float,
        harmonics: int | None = None,
        *,
        noise: Any = None,
        name: str = "seasonal",
    ) -> None:
        self._read(name, noise)
        period, harmonics = read_season(period, harmonics).values()
        if period is None:
            raise ValueError("period must be at least 2 time steps")
        if (states := 2 * harmonics if harmonics else period - 1) > MOST_STATES + bool(harmonics):
            raise ValueError(
                f"this season has {states:,} states, and the limit is {MOST_STATES:,}; for a long "
                "period, pass a few harmonics="
            )
        waves = tuple(range(1, (harmonics or int(period) // 2) + 1))
        self._set(period=period, harmonics=harmonics, waves=waves)

    @property
    def season_length(self) -> float:
        return self.period

    @property
    def frequencies(self) -> tuple[float, ...]:
        return tuple(wave / self.period for wave in self.waves)

    def beside(self, others: tuple[Component, ...], place: int) -> Self:
        shorter = [f for x in others if x.season_length < self.period for f in x.frequencies]
        own = tuple(wave for wave in self.waves if not shares(wave / self.period, shorter))
        is_shared = any(other.name == self.name for other in others)
        name = f"{self.name}_{self.period:g}" if is_shared else self.name
        return replace(self, name=name, waves=own if self.harmonics and own else self.waves)

    def parameters(self) -> Params:
        return {self.variance: positive(1.0)}

    def block(self, params: Params) -> LinearGaussian:
        if not self.harmonics:
            size = int(self.period) - 1
            F = np.vstack([-np.ones(size), np.eye(size - 1, size)])
            return block(F, np.eye(size, 1), params[self.variance], np.eye(1, size))
        # Sinusoids whose amplitudes wander. All cosines come first, so that F is four diagonals.
        odd = int(2 * self.waves[-1] == self.period)  # an even period's fastest wave has no sine
        angles = 2 * np.pi * np.array(self.waves[: len(self.waves) - odd]) / self.period
        cos, sin = np.diag(np.cos(angles)), np.diag(np.sin(angles))
        F = block_diagonal([np.block([[cos, sin], [-sin, cos]]), -np.eye(odd)])
        seen = np.repeat([1.0, 0.0, 1.0], [len(angles), len(angles), odd])
        return block(F, np.eye(len(seen)), params[self.variance], seen)

    def candidates(self, y: Data) -> Params:
        if not self.harmonics:
            return {self.variance: np.array([[1e-3, 0.03, 1]])}
        return {self.variance: np.array([[1e-5, 1e-3, 0.1]]) * min(1, 100 / self.period) ** 2}
