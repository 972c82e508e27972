"""What the library's components share."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.pytree import replace, static
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.families.additive import Component
from jaxfilter.models.linear import LinearGaussian


class Named(Component):
    """Its `name` begins those of its parameters, and `noise` replaces the standard normal."""

    name: str = static(default="")  # type: ignore[assignment]
    noise: Distribution | None = None

    def _read(self, name: Any, noise: Any) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be some text; got {name!r}")
        self._set(name=name, noise=None if noise is None else as_distribution("noise", noise))

    @property
    def variance(self) -> str:
        """The name of its variance."""
        return f"{self.name}_var"

    @property
    def laws(self) -> dict[str, Distribution]:
        return {} if self.noise is None else {self.variance: self.noise}

    def beside(self, others: tuple[Component, ...], place: int) -> Self:
        """Those that share a name are numbered."""
        if all(other.name != self.name for other in others):
            return self
        number = 1 + sum(other.name == self.name for other in others[:place])
        return replace(self, name=f"{self.name}_{number}")


def numbers_for(*values: Any) -> Any:
    """NumPy if it can serve, which compiles nothing and keeps the zeros in sight."""
    return jnp if is_traced(values) else np


def block(F: Any, G: Any, variances: Any, H: Any, **prior: Any) -> LinearGaussian:
    """A model with no observation noise, whose states are diffuse unless there is a `prior`."""
    F, G, H, R = (x.astype(variances.dtype) for x in (F, G, H, np.zeros(())))
    Q = Diagonal(variances * np.ones(G.shape[1], variances.dtype))
    arrays = {"transition": F, "noise_loading": G, "transition_cov": Q, "observation": H}
    return LinearGaussian(**arrays, observation_cov=R, **prior or {"diffuse": True})
