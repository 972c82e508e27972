"""`jf.Switching`: a continuous state whose model changes with a hidden regime."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.checks import whole_number
from jaxfilter.core.model import PROPER_PRIOR, Model, general_form
from jaxfilter.core.results import Simulation
from jaxfilter.core.types import State, Time
from jaxfilter.models.regimes.base import RegimeModel
from jaxfilter.models.state_space import StateSpace

MOST_MODELS = 64


class Switching(RegimeModel):
    """In each time step, the model of that step's regime moves the state and observes it.

    x₀ has the prior of the model of the regime before the first time step. Results also have
    `regimes`, the probability of each, (T, K). The default method is `jf.Kim()`.

    Args:
        models: One for each regime, linear or general, with states and observations of one form.
        transition, initial: As for `jf.HMM`.

    Example:
        >>> level = jf.Structural(initial_cov=10.0)
        >>> models = [level.build({"trend_var": q, "noise_var": 1.0}) for q in (0.01, 4.0)]
        >>> model = jf.Switching(models, transition=[[0.95, 0.05], [0.5, 0.5]])
        >>> jf.filter(model, [0.1, 0.2, 5.0]).regimes.shape
        (3, 2)
    """

    def __init__(self, models: Sequence[Model], transition: Any, initial: Any = None) -> None:
        if not isinstance(models, list | tuple) or not all(
            isinstance(model, Model) and not isinstance(model, RegimeModel) for model in models
        ):
            raise TypeError("models must be a list of models such as jf.LinearGaussian")
        whole_number("the number of models", len(models), most=MOST_MODELS)
        if len(sizes := {model.state_size for model in models}) > 1:
            raise ValueError(f"all the models must have one state_size; got {sorted(sizes)}")
        self._set_chain(transition, initial, len(models))
        self._set(parts=tuple(models))

    @property
    def models(self) -> tuple[Model, ...]:
        """That of each regime."""
        return self.parts

    @property
    def regimes(self) -> int:
        return len(self.parts)

    @property
    def state_size(self) -> int:
        return self.parts[0].state_size

    @property
    def observation_size(self) -> int:
        if len(sizes := {model.observation_size for model in self.parts}) > 1:
            raise ValueError(f"all the models must have one observation_size; got {sorted(sizes)}")
        if any(model.diffuse_states for model in self.parts):
            raise ValueError(f"jf.Switching {PROPER_PRIOR.partition('; or use')[0]}")
        if len({getattr(model, "layout", None) for model in self.parts} - {None}) > 1:
            raise ValueError("all the models must have states of one form")
        return sizes.pop()

    @property
    def dtype(self) -> Any:
        return self.parts[0].dtype

    @property
    def layout(self) -> Any:
        return getattr(self.parts[0], "layout", None)

    @property
    def periods(self) -> Any:
        return getattr(self.parts[0], "periods", None)

    def as_state_space(self, dtype: Any) -> StateSpace:
        raise TypeError("a jf.Switching needs jf.IMM, jf.Kim or jf.RaoBlackwell")

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        def advance(model: StateSpace, x: State, key: PRNGKeyArray, t: Time) -> tuple[Array, Array]:
            moving, reading = jax.random.split(key)
            x = model.move(x, model.sample_noise(moving, 1)[0], t)
            return x, model.observe(x, t).sample(reading).ravel().astype(x.dtype)

        def step(x: State, row: tuple[Array, PRNGKeyArray], t: Time) -> Any:
            x, y = lax.switch(row[0], [functools.partial(advance, m) for m in models], x, row[1], t)
            return x, (x, y)

        models, keys = [general_form(m, self.dtype) for m in self.parts], jax.random.split(key, 3)
        regimes = self._draw_regimes(steps, keys[0])
        first = jnp.stack([model.sample_initial(keys[1], 1)[0] for model in models])[regimes[0]]
        rows = loops.PerStep((regimes[1:], jax.random.split(keys[2], steps)))
        states, y = loops.scan(step, first, rows, steps)[1]
        return Simulation(states, y, regimes[1:])
