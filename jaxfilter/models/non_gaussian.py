"""A linear model with heavy-tailed or mixture noise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.diagonal import dense
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.univariate import Normal
from jaxfilter.models.as_state_space import linear_state_space
from jaxfilter.models.driven import Driven
from jaxfilter.models.linear import AroundLinear, LinearGaussian, as_system
from jaxfilter.models.state_space import StateSpace


class LinearNonGaussian(AroundLinear):
    """`linear`, with each noise v[j] = √Q[j, j] × a draw from its own distribution; likewise w.

    Q and R must be diagonal, and now hold squared scales.

    Args:
        linear: A `LinearGaussian`.
        transition_noise: A scalar distribution such as `jf.dist.Cauchy()` for every noise, or a
            list with one for each. None stands for the standard normal.
        observation_noise: The same, for the observed series.

    Example:
        >>> model = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
        >>> jumping = jf.LinearNonGaussian(model, transition_noise=jf.dist.Cauchy())
    """

    transition_noise: tuple[Distribution, ...]
    observation_noise: tuple[Distribution, ...]

    def __init__(
        self, linear: LinearGaussian, *, transition_noise: Any = None, observation_noise: Any = None
    ) -> None:
        if isinstance(linear, Driven):  # which is checked when it has its arrays
            laws = {"transition_noise": transition_noise, "observation_noise": observation_noise}
            self._set(linear=linear, **laws)
            return
        if not isinstance(linear, LinearGaussian):
            raise TypeError(f"linear must be a jf.LinearGaussian; got {type(linear).__name__}")
        for name in ("transition_cov", "observation_cov"):
            if not is_traced(cov := getattr(linear, name)) and np.any(_off_diagonal(cov)):
                raise ValueError(f"{name} must be diagonal, as each noise has its own distribution")
        noises, series = linear.transition_cov.shape[-1], linear.observation_size
        self._set(
            linear=linear,
            transition_noise=_laws("transition_noise", transition_noise, noises),
            observation_noise=_laws("observation_noise", observation_noise, series),
        )

    @property
    def dtype(self) -> Any:
        return self.linear.dtype

    def as_state_space(self, dtype: Any, flat: bool = False) -> StateSpace:
        system = as_system(self.linear, dtype)
        return linear_state_space(system, flat, self.transition_noise, self.observation_noise)

    def is_valid(self) -> Bool[Array, ""]:
        linear = self.linear
        laws = [law.is_valid() for law in (*self.transition_noise, *self.observation_noise)]
        mixed = [
            _off_diagonal(cov).any() for cov in (linear.transition_cov, linear.observation_cov)
        ]
        return linear.is_valid() & jnp.all(jnp.array(laws)) & ~jnp.any(jnp.array(mixed))


def _off_diagonal(cov: Any) -> Any:
    return (dense(cov) != 0) & ~np.eye(cov.shape[-1], dtype=bool)


def _laws(name: str, given: Any, count: int) -> tuple[Distribution, ...]:
    each = list(given) if isinstance(given, Sequence) else [given] * count
    if len(each) != count:
        raise ValueError(f"{name} must be one distribution, or a list of {count}; got {len(each)}")
    laws = tuple(Normal() if law is None else as_distribution(name, law) for law in each)
    if shapes := [law.shape for law in laws if law.shape]:
        raise ValueError(f"{name} must hold scalar distributions; got one of shape {shapes[0]}")
    return laws
