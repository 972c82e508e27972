"""What the verbs need to know about a model, whatever its kind."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfilter.core.pytree import Module
from jaxfilter.core.results import Simulation


class Model(Module):
    @property
    def state_size(self) -> int:
        raise NotImplementedError

    @property
    def observation_size(self) -> int:
        raise NotImplementedError

    @property
    def rows(self) -> int | None:
        """How many rows the time-varying arrays cover, or None if there is no limit."""
        return None

    @property
    def dtype(self) -> Any:
        """The precision to use where there are no data to follow."""
        raise NotImplementedError

    def _specialised(self, dtype: Any = None) -> Self:
        """The model with what is known before tracing, such as its zeros, made static.

        `dtype` is the precision that it will run in.
        """
        return self

    def _as_state_space(self, dtype: Any) -> Any:
        """The model as a `StateSpace` in `dtype`."""
        raise NotImplementedError

    def _general(self) -> Self:
        """Undo `_specialised`, for a model that is handed to the user."""
        return self

    @property
    def _diffuse_states(self) -> int:
        return 0

    def _diffuse_damping(self) -> Float[Array, ""]:
        """|det F| among the diffuse states, in the first step. The likelihood is divided by it."""
        return jnp.ones(())

    def _is_valid(self) -> Bool[Array, ""]:
        """The checks that could not be made on construction, because values were traced."""
        return jnp.array(True)

    def _simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        raise NotImplementedError
