"""A linear Gaussian signal, seen through counts or other values from an exponential family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import loops
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import Module, cast, replace, static
from jaxfilter.core.types import State, Time
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.bounded import Gamma
from jaxfilter.dist.discrete import Binomial, NegativeBinomial, Poisson
from jaxfilter.gaussian.system import System
from jaxfilter.models.as_state_space import linear_state_space
from jaxfilter.models.linear import AroundLinear, as_system
from jaxfilter.models.state_space import StateSpace

KINDS = "poisson", "binomial", "negative_binomial", "gamma"

Values = Float[Array, "..."]


class Response(Module):
    """y given the signal θ. Its mean is `exposure` × exp θ, or × the logistic for a binomial."""

    kind: str = static()
    exposure: Any  # a number, or a `PerStep` of (T, n) or (T, 1)
    shape: Any  # the negative binomial's dispersion, or the gamma's shape

    def law(self, signal: Values) -> Distribution:
        if self.kind == "binomial":
            return Binomial(self.exposure, jax.nn.sigmoid(signal))
        mean = self.exposure * jnp.exp(signal)
        if self.kind == "gamma":
            return Gamma(self.shape, self.shape / mean)
        return Poisson(mean) if self.kind == "poisson" else NegativeBinomial(mean, self.shape)

    def slopes(self, signal: Values, y: Values) -> tuple[Values, Values]:
        """The first derivative of log p(y | θ) in θ, and minus the second, which is positive."""
        if self.kind == "binomial":
            p, q = jax.nn.sigmoid(signal), jax.nn.sigmoid(-signal)
            return y * q - (self.exposure - y) * p, self.exposure * p * q
        mean = self.exposure * jnp.exp(signal)
        if self.kind == "gamma":
            return self.shape * (y / mean - 1), self.shape * y / mean
        if self.kind == "poisson":
            return y - mean, mean
        excess = 1 + mean / self.shape
        return (y - mean) / excess, mean / excess * (1 + y / self.shape) / excess

    def linked(self, y: Values) -> Values:
        """A signal that suits each value by itself. Half a count keeps it finite."""
        if self.kind == "binomial":
            return jnp.log((y + 0.5) / (self.exposure - y + 0.5))
        return jnp.log((y + 0.5 * (self.kind != "gamma")) / self.exposure)

    def where_seen(self, y: Values) -> tuple["Response", Values, Bool[Array, "..."]]:
        """With harmless numbers where `y` is missing, or is 0 for want of any exposure."""
        seen = ~jnp.isnan(y) & ((self.exposure != 0) | (y != 0))
        exposure = jnp.where(seen, self.exposure, 2).astype(y.dtype)
        return replace(self, exposure=exposure), jnp.where(seen, y, 1), seen

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        if self.kind == "gamma":
            rules = {"is not above 0": y <= 0}
        else:
            rules = {"is negative": y < 0, "is not a whole number": y % 1 > 0}
        exposure = getattr(self.exposure, "rows", self.exposure)
        is_known = not (is_traced(exposure) or isinstance(exposure, jax.ShapeDtypeStruct))
        if is_known and (not np.ndim(exposure) or len(exposure) >= len(y)):
            exposure = np.asarray(exposure[: len(y)] if np.ndim(exposure) else exposure)
            rules["has an exposure of 0"] = (exposure == 0) & (y > 0)
            rules["is above its number of trials, which exposure= gives"] = (y > exposure) & (
                self.kind == "binomial"
            )
        for fault, where in rules.items():
            for row, column in np.argwhere(where)[:1]:
                raise ValueError(
                    f"y must hold {'positive values' if self.kind == 'gamma' else 'counts'} for "
                    f"the {self.kind} distribution, but {y[row, column]:g} in row {row} {fault}"
                )


class LinearGLM(AroundLinear):
    """What a `jf.DynamicGLM` builds. The signal is the H x + d of `linear`, whose R is not used."""

    response: Response

    @property
    def rows(self) -> int | None:
        exposure = self.response.exposure
        lengths = [self.linear.rows, isinstance(exposure, PerStep) and len(exposure.rows)]
        return min(filter(None, lengths), default=None)

    def is_valid(self) -> Bool[Array, ""]:
        negative = [jnp.any(x < 0) for x in jax.tree.leaves(self.response)]
        return self.linear.is_valid() & ~jnp.any(jnp.array(negative))

    def check_data(self, y: Float[np.ndarray, "T n"]) -> None:
        self.response.check(y)

    def parts(self, dtype: Any) -> tuple[System, Response]:
        system = as_system(self.linear, dtype)
        return replace(system, R=jax.tree.map(jnp.zeros_like, system.R)), cast(self.response, dtype)

    def as_state_space(self, dtype: Any, flat: bool = False) -> StateSpace:
        system, response = self.parts(dtype)
        observation = Partial(_observation, (system.H, system.d, response))
        return linear_state_space(system, flat, observation=observation)


def _observation(arrays: Any, x: State, t: Time) -> Distribution:
    H, d, response = loops.at_step(arrays, t)
    return response.law(H @ x if d is None else H @ x + d)
