"""Models whose only hidden state is the regime, so that their filter is exact."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core import circle, loops, weighted
from jaxfilter.core.layout import Layout
from jaxfilter.core.model import precision_of_arrays
from jaxfilter.core.results import Simulation
from jaxfilter.core.types import Data, Observation, Time
from jaxfilter.dist.discrete import Categorical
from jaxfilter.gaussian import mixtures
from jaxfilter.models.regimes.base import RegimeModel
from jaxfilter.models.state_space import StateSpace


class Discrete(RegimeModel):
    """An observation's density depends on a history of the last few regimes, and on earlier y."""

    @property
    def state_size(self) -> int:
        return 1

    @property
    def layout(self) -> Layout:
        return Layout.of(jax.ShapeDtypeStruct((), np.int32))

    @property
    def periods(self) -> None:
        return None

    @property
    def histories(self) -> int:
        return self.regimes

    @abstractmethod
    def log_densities(self, y: Data) -> Float[Array, "T S"]:
        """Of each time step, given each history."""

    def first_memory(self, dtype: Any) -> Any:
        """What a stream keeps of earlier y."""
        return None

    @abstractmethod
    def observed(
        self, memory: Any, sources: Float[Array, "S K"], y: Observation, t: Time
    ) -> tuple[Any, Float[Array, " S"]]:
        """The next memory, and one row of `log_densities`.

        `sources` has the chance of each oldest regime, given the history that has just dropped it.
        """

    @abstractmethod
    def predicted(
        self, memory: Any, weights: Float[Array, " S"], t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        """The mean, covariance and any quantiles of y[t]."""


class HMM(Discrete):
    """A hidden Markov model: y[t] ~ observation(k, t), where the regime k follows a Markov chain.

    The state is the integer k. Results also have `regimes`, the probability of each, (T, K).

    Args:
        transition: (K, K), whose entry [i, j] is the chance of going from i to j. It may be
            (T, K, K), or a function of `u` or `dt`.
        observation: (k, t) -> the distribution of y[t]. k is traced, so index JAX arrays with it.
            It may take `u` and `dt` too.
        initial: (K,), for the regime before the first time step. By default it is stationary.

    Example:
        >>> means = jnp.array([0.0, 3.0])
        >>> A = [[0.9, 0.1], [0.2, 0.8]]
        >>> model = jf.HMM(transition=A, observation=lambda k, t: jf.dist.Normal(means[k]))
        >>> jf.smooth(model, [0.1, 2.9, 3.2]).regimes.shape
        (3, 2)
    """

    def __init__(
        self, *, transition: Any, observation: Callable[..., Any], initial: Any = None
    ) -> None:
        self._set_chain(transition, initial)
        emission = StateSpace(initial=np.int32(0), transition=_stay, observation=observation)
        self._set(parts=(emission,))

    @property
    def observation(self) -> Callable[..., Any]:
        """(k, t) -> the distribution of y[t]."""
        return self.parts[0].observation

    @property
    def observation_size(self) -> int:
        return self.parts[0].observation_size

    @property
    def dtype(self) -> Any:
        return self.parts[0].staged or precision_of_arrays((self.transition, self.initial))

    def as_state_space(self, dtype: Any) -> StateSpace:
        chain, emission = self.chain(dtype), self.parts[0].as_state_space(dtype)
        return StateSpace(
            initial=Categorical(chain.initial),
            transition=lambda k, t: Categorical(loops.at_step(chain.transition, t)[k]),
            observation=lambda k, t: emission.observe(jnp.asarray(k, dtype), t),
        )

    def log_densities(self, y: Data) -> Float[Array, "T S"]:
        return jax.vmap(self._row)(y, jnp.arange(len(y), dtype=jnp.int32))

    def observed(self, memory: None, sources: Array, y: Observation, t: Time) -> tuple[None, Array]:
        return None, self._row(y, t)

    def predicted(
        self, memory: None, weights: Array, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        emission, states = self.parts[0], self._states(weights.dtype)

        def of_each(function: Callable[[Any], Array]) -> Array:
            return jax.vmap(lambda k: function(emission.observe(k, t)))(states).astype(
                weights.dtype
            )

        periods = emission.observe(states[0], t).periods
        means = circle.gathered(of_each(lambda law: jnp.ravel(law.mean)), weights, periods)
        mean, cov = mixtures.merge(means, of_each(lambda law: law.covariance()), weights)
        if not levels:
            return mean, cov

        def cdf(y: Array) -> Array:
            return weights @ of_each(lambda law: law.cdf(y.reshape(law.shape)).ravel())

        spread = weights @ (of_each(lambda law: jnp.ravel(law.spread())) + jnp.abs(means - mean))
        return mean, cov, weighted.solve_quantiles(cdf, mean, spread, levels)

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        def draw(k: Array, t: Time, key: PRNGKeyArray) -> Array:
            return self.parts[0].observe(k, t).sample(key).ravel().astype(k.dtype)

        moving, reading = jax.random.split(key)
        regimes = self._draw_regimes(steps, moving)[1:]
        states, times = regimes[:, None].astype(self.dtype), jnp.arange(steps, dtype=jnp.int32)
        return Simulation(
            states, jax.vmap(draw)(states, times, jax.random.split(reading, steps)), regimes
        )

    def _states(self, dtype: Any) -> Float[Array, "K 1"]:
        return jnp.arange(self.regimes, dtype=dtype)[:, None]

    def _row(self, y: Observation, t: Time) -> Float[Array, " K"]:
        return self.parts[0].log_observation(self._states(y.dtype), y, t)


def _stay(k: Array, t: Time) -> Array:
    return k
