"""The protocol of a component: one part of a series, up to its parameters."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.pytree import Module
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data
from jaxfilter.dist.base import Distribution
from jaxfilter.families.family import Params, constraints_of
from jaxfilter.models.linear import LinearGaussian


class Component(Module):
    """One part of a series. Define `parameters` and `block`; `+` then joins it to others.

    A parameter whose name ends in `_var` is a variance, and starts relative to `noise_var`.

    Example:
        >>> class Level(jf.Component):
        ...     def parameters(self):
        ...         return {"level_var": jf.positive(1.0)}
        ...     def block(self, params):
        ...         arrays = {"transition": 1, "observation": 1, "observation_cov": 0}
        ...         Q = params["level_var"]
        ...         return jf.LinearGaussian(**arrays, transition_cov=Q, diffuse=True)
        >>> Level() + jf.Structural(trend=0, seasonal=4)
        level + seasonal
    """

    # What `+` makes of components. It is set by its own module, which imports this one.
    sum_type: ClassVar[Any]

    @property
    def name(self) -> str:
        """Its key in `fit.components()`: by default the name of its class, in lower case."""
        return type(self).__name__.lower()

    @abstractmethod
    def parameters(self) -> Params:
        """Each one's constraint and start, as in the `start` of `jf.fit`."""

    @abstractmethod
    def block(self, params: Params) -> LinearGaussian:
        """Its F, G, Q, H and prior, as a model of one series. Its R adds to `noise_var`."""

    def candidates(self, y: Data) -> Params:
        """Starts, with two more leading axes. The best (axis 1) of each group (axis 0) is used."""
        values = {name: one.value for name, one in constraints_of(self).items()}
        factors = {name: [0.1, 1, 10] if name.endswith("_var") else [1] for name in values}
        return {
            name: np.multiply.outer([factors[name]], np.ones(x.shape)) * x
            for name, x in values.items()
        }

    @property
    def has_one_maximum(self) -> bool:
        """Whether one search is enough, when no other component has parameters."""
        return False

    @property
    def season_length(self) -> float:
        """The period that the residuals should be tested over, if it has one."""
        return 0

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Those of its unit roots, in cycles for each time step. A trend has 0 for each order."""
        return ()

    @property
    def design(self) -> Float[Array, "T k"] | None:
        """Its regressors, if its states are their coefficients."""
        return None

    @property
    def coefficient_states(self) -> dict[str, int]:
        """For `fit.coefficients()`: names, and the places of those states in its block."""
        return {}

    @property
    def laws(self) -> dict[str, Distribution]:
        """Its noises that are not normal, by the name of their variance."""
        return {}

    def noise_variances(self, count: int) -> list[str]:
        """The name of the variance of each of its `count` noises."""
        return [f"{self.name}_var"] * count

    def covering(self, timeline: Timeline) -> Self:
        """As for a family."""
        return self

    def beside(self, others: tuple["Component", ...], place: int) -> Self:
        """Itself as it joins a sum with these others, `place` of which come before it."""
        return self

    def __add__(self, other: Any) -> Any:
        return self.sum_type((self,)) + other
