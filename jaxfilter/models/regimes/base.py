"""What the models with regimes share: their Markov chain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.checks import whole_number
from jaxfilter.core.covariates import NOTHING, further_parameters
from jaxfilter.core.model import Model
from jaxfilter.dist.discrete import Categorical
from jaxfilter.markov.chains import Chain, are_probabilities, probabilities
from jaxfilter.models.transitions import as_function

MOST_REGIMES = 5000


class RegimeModel(Model):
    """The regime of time step t follows from the one before by `transition`."""

    transition: Any  # (K, K), (T, K, K), or until a verb binds it, a function of u or dt
    initial: Float[Array, " K"] | None
    parts: tuple[Any, ...]  # the models inside it, which a verb binds and stages too

    def _set_chain(self, transition: Any, initial: Any, regimes: int | None = None) -> None:
        initial = None if initial is None else probabilities("initial", initial)
        if initial is not None and initial.ndim != 1:
            raise ValueError(f"initial must be a vector; got shape {initial.shape}")
        if not callable(transition):
            transition = read_transition(transition, initial, regimes)
        elif not further_parameters(transition, 0):
            raise TypeError(
                "transition must be an array, or a function whose parameters are named u or dt"
            )
        else:
            transition = as_function("transition", transition, "u, dt")
        self._set(transition=transition, initial=initial)

    @property
    def regimes(self) -> int:
        """K."""
        return len(self.initial) if self.initial is not None else self._matrices.shape[-1]

    @property
    def expected_durations(self) -> Float[Array, "*T K"]:
        """How many time steps each regime lasts, on average."""
        staying = jnp.eye(self.regimes, dtype=bool)
        return 1 / jnp.where(staying, 0, self._matrices).sum(-1)

    @property
    def rows(self) -> int | None:
        own = [len(self._matrices)] if self._matrices.ndim == 3 else []
        return min(own + [part.rows for part in self.parts if part.rows], default=None)

    def chain(self, dtype: Any) -> Chain:
        """The first probabilities and the transitions, as the recursions take them."""
        return Chain.of(self.initial, self._matrices, dtype)

    def is_valid(self) -> Bool[Array, ""]:
        own = (are_probabilities(x) for x in (self._matrices, self.initial) if x is not None)
        return jnp.array([*own, *(part.is_valid() for part in self.parts)]).all()

    def covers(self, times: Int[Array, " T"]) -> Bool[Array, ""]:
        own = (times < (self.rows or np.iinfo(np.int32).max)).all()
        return jnp.array([own, *(part.covers(times) for part in self.parts)]).all()

    def _draw_regimes(self, steps: int, key: PRNGKeyArray) -> Int[Array, " steps+1"]:
        """From the one before the first time step."""

        def step(regime: Array, row: tuple[Array, PRNGKeyArray], _: Array) -> Any:
            return (Categorical(row[0][regime]).sample(row[1]).astype(jnp.int32),) * 2

        chain, keys = self.chain(self.dtype), jax.random.split(key, steps + 1)
        first = Categorical(chain.initial).sample(keys[0]).astype(jnp.int32)
        later = loops.scan(step, first, (chain.transition, loops.PerStep(keys[1:])), steps)[1]
        return jnp.append(first, later)

    @property
    def _matrices(self) -> Float[Array, "*T K K"]:
        if callable(self.transition):
            NOTHING.wanted_by("transition", self.transition, 0)
            return self.transition()
        return self.transition


def read_transition(value: Any, initial: Any, regimes: int | None) -> Float[Array, "*T K K"]:
    array = probabilities("transition", value)
    whole_number("the number of regimes", array.shape[-1], most=MOST_REGIMES)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"transition must have shape (K, K) or (T, K, K); got {array.shape}")
    for name, size in (
        ("initial has", initial is not None and len(initial)),
        ("the model has", regimes),
    ):
        if size and size != array.shape[-1]:
            raise ValueError(f"transition is for {array.shape[-1]} regimes, but {name} {size}")
    return array
