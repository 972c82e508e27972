"""Trends."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.backend.sharing import until_last
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.pytree import static
from jaxfilter.core.types import Data
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.families.additive import Component
from jaxfilter.families.components.base import Named, block, numbers_for
from jaxfilter.families.constraints import bounded, positive
from jaxfilter.families.family import Params
from jaxfilter.models.linear import LinearGaussian, knowing


def trend_transition(order: int) -> Float[np.ndarray, "d d"]:
    """Level, slope and so on. Differences keep their digits here, as lagged levels would not."""
    return np.eye(order) + np.eye(order, k=1)


class Trend(Named):
    """A trend whose k-th difference is white noise, of variance `trend_var`.

    Its states are the level, the slope and so on, and then any drift. They start diffuse.

    Args:
        order: k, from 1 to 3.
        drift: Whether that difference has a mean, which is `drift` in `fit.coefficients()`.
        damped: Whether the last of the k states shrinks by `trend_damping` in each time step. It
            then starts stationary, and is the one that a `drift` gives a mean.
        noise: A standard distribution such as `jf.dist.Cauchy()`, in place of the normal.
        name: Its key in `fit.components()`, which begins the names of its parameters.

    Example:
        >>> list(jf.components.Trend(2, damped=True).parameters())
        ['trend_var', 'trend_damping']
    """

    order: int = static(default=1)
    drift: bool = static(default=False)
    damped: bool = static(default=False)

    def __init__(
        self,
        order: int = 1,
        *,
        drift: bool = False,
        damped: bool = False,
        noise: Any = None,
        name: str = "trend",
    ) -> None:
        self._read(name, noise)
        self._set(order=whole_number("order", order, 1, 3))
        self._set(drift=flag("drift", drift), damped=flag("damped", damped))
        if self.damped and self.order == 1:
            raise ValueError(
                "damped=True needs a slope to damp: use Trend(2, damped=True) or "
                "LocalLinearTrend(damped=True)"
            )

    @property
    def has_one_maximum(self) -> bool:
        return self.order == 1

    @property
    def frequencies(self) -> tuple[float, ...]:
        return (0,) * (self.order + self.drift - self.damped)

    @property
    def coefficient_states(self) -> dict[str, int]:
        return {"drift": self.order} if self.drift else {}

    def beside(self, others: tuple[Component, ...], place: int) -> Self:
        return self

    def parameters(self) -> Params:
        damping = {self._damping: bounded(0.9, 0.0, 1.0)} if self.damped else {}
        return {self.variance: positive(1.0)} | damping

    def block(self, params: Params) -> LinearGaussian:
        names, size = self.noise_variances(1), self.order + self.drift
        variances = numbers_for(params).stack([params[name] for name in names])
        identity, F = np.eye(size, dtype=variances.dtype), trend_transition(size)
        G, last = identity[:, self.order - len(names) : self.order], identity[self.order - 1]
        if not self.damped:
            return block(F, G, variances, identity[0])
        phi, corner = params[self._damping], np.diag(last)
        if not is_traced(phi) and not abs(phi) < 1:
            raise ValueError(f"{self._damping} must be below 1 in size; got {phi}")
        F[self.order - 1] = 0
        F[self.order - 2, self.order :] = 1  # the drift passes the damped state by
        prior = {"initial_cov": corner * variances[-1] / (1 - phi**2), "diffuse": last == 0}
        model = block(F.astype(last.dtype) + phi * corner, G, variances, identity[0], **prior)
        return knowing(model, transition=F + corner != 0)

    def candidates(self, y: Data) -> Params:
        """The likelihood may have a maximum for each stiffness."""
        grid: Params = {self.variance: _stiffnesses(y, self.order).reshape(3, 2)}
        return grid | ({self._damping: np.array([[0.95], [0.85], [0.6]])} if self.damped else {})

    @property
    def _damping(self) -> str:
        return f"{self.name}_damping"


class LocalLinearTrend(Trend):
    """A level and a slope that each wander, with the variances `trend_var` and `slope_var`.

    Args:
        drift, damped, name: As for `Trend(2)`.
        noise, slope_noise: Standard distributions for the level's steps and the slope's.

    Example:
        >>> list(jf.components.LocalLinearTrend().parameters())
        ['trend_var', 'slope_var']
    """

    slope_noise: Distribution | None = None

    def __init__(
        self,
        *,
        drift: bool = False,
        damped: bool = False,
        noise: Any = None,
        slope_noise: Any = None,
        name: str = "trend",
    ) -> None:
        super().__init__(2, drift=drift, damped=damped, noise=noise, name=name)
        law = None if slope_noise is None else as_distribution("slope_noise", slope_noise)
        self._set(slope_noise=law)

    @property
    def laws(self) -> dict[str, Distribution]:
        return super().laws | ({} if self.slope_noise is None else {"slope_var": self.slope_noise})

    def noise_variances(self, count: int) -> list[str]:
        return [self.variance, "slope_var"]

    def parameters(self) -> Params:
        return {name: positive(1.0) for name in self.noise_variances(2)} | super().parameters()

    def candidates(self, y: Data) -> Params:
        """A smooth trend, a walk with a nearly steady slope, and one with hardly any noise."""
        slopes = _stiffnesses(y, 2)[np.array([[4, 3, 2, 1], [5, 4, 3, 2], [4, 2, 1, 0]])]
        levels = np.array([[0.01], [1], [30]])
        return super().candidates(y) | {self.variance: levels, "slope_var": slopes}


def _stiffnesses(y: Data, order: int) -> Float[Array, " 6"]:
    """A trend of order k averages about b steps when its variance is b^-2k of the noise's."""
    widest = jnp.maximum(until_last(~jnp.isnan(y)).sum().astype(y.dtype) / 5, 3)
    return (0.4 * (widest / 0.4) ** np.linspace(0, 1, 6, dtype=y.dtype)) ** (-2 * order)
