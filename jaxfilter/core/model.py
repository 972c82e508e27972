"""The protocol of a model: what the verbs need to know of one, whatever its kind."""

from abc import abstractmethod
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxfilter.core.checks import default_float
from jaxfilter.core.pytree import Module
from jaxfilter.core.results import Simulation

PROPER_PRIOR = (
    "needs a proper prior, but some states are diffuse. Pass initial_mean and initial_cov to "
    "jf.Structural, or call model.replace(diffuse=False, initial_mean=m, initial_cov=P); or "
    "use jf.Kalman, jf.RaoBlackwell or jf.Grid"
)


class Model(Module):
    """A model with its numbers. Fields are declared as in a dataclass.

    Give its sizes and `as_state_space`, and every method that takes a `jf.StateSpace` runs on it.

    Example:
        >>> class Growth(jf.Model):
        ...     noise_var: float
        ...     state_size = observation_size = 1
        ...     def as_state_space(self, dtype):
        ...         return jf.examples.nonlinear_growth(noise_var=self.noise_var)
        >>> jf.filter(Growth(4.0), [1.0, 2.0, 4.0], jf.Extended()).mean.shape
        (3, 1)
    """

    @property
    @abstractmethod
    def state_size(self) -> int:
        """d."""

    @property
    @abstractmethod
    def observation_size(self) -> int:
        """n."""

    @abstractmethod
    def as_state_space(self, dtype: Any) -> Any:
        """The same model as a `jf.StateSpace`, to be run in the precision `dtype`."""

    def default_method(self) -> Any:
        """The method for a verb that is given none. With None, only a linear model has one."""
        return None

    def is_valid(self) -> Bool[Array, ""]:
        """The checks that could not be made on construction, because values were traced."""
        return general_form(self, self.dtype).is_valid()

    def check_data(self, y: np.ndarray) -> None:
        """Raise if the model cannot have made `y`. A traced `y` is not checked."""

    def covers(self, times: Int[Array, " T"]) -> Bool[Array, ""]:
        """Whether its arrays reach all these time steps."""
        return general_form(self, self.dtype).covers(times)

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        """The draws of `jf.simulate`."""
        return general_form(self, self.dtype).simulate(steps, key)

    @property
    def rows(self) -> int | None:
        """How many time steps its time-varying arrays cover, or None if there is no limit."""
        return None

    @property
    def diffuse_states(self) -> int:
        """How many states of x₀ have a flat prior."""
        return 0

    @property
    def dtype(self) -> Any:
        """The precision to use where there are no data to follow."""
        return precision_of_arrays(self)


def general_form(model: Model, dtype: Any) -> Any:
    """The `StateSpace` that `model` gives, with its functions staged and its numbers in `dtype`."""
    flat: Any = {"flat": True} if model.diffuse_states else {}
    general = model.as_state_space(dtype, **flat).as_state_space(dtype)
    said, found = ((one.state_size, one.observation_size) for one in (model, general))
    if said != found:
        raise ValueError(
            f"{type(model).__name__} gives its state_size and observation_size as {said}, but "
            f"those of its as_state_space are {found}"
        )
    return general


def precision_of_arrays(tree: Any) -> Any:
    single = any(getattr(array, "dtype", None) == np.float32 for array in jax.tree.leaves(tree))
    return np.dtype(np.float32) if single else default_float()
