"""The protocol of a family: a model up to its parameters, which knows where to look for them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.checks import real_array, suggestion
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module
from jaxfilter.core.status import Status
from jaxfilter.core.timeline import Dates, Timeline
from jaxfilter.core.types import Data
from jaxfilter.families.constraints import Parameter, as_parameter

Params = dict[str, Any]


class Shortcut(NamedTuple):
    """A quicker way to the Kalman filter's log-likelihood of one `y`, if it `applies` to that."""

    applies: bool | Bool[Array, ""]
    log_likelihood: Callable[[Params], Float[Array, ""]]
    is_precise: Callable[[Params], Any] = lambda params: True
    # For a model with so many parameters that the fit does not measure their curvature.
    standard_errors: Callable[[Params], Params] | None = None


class Expectation(NamedTuple):
    """An E step: what the smoother says of the states, at some parameters."""

    log_likelihood: Float[Array, ""]
    # The expected log density of the states and the data, at any parameters.
    complete: Callable[[Params], Float[Array, ""]]
    # The M step: values that raise it, for all but the names that are held. None asks for a search.
    maximise: Callable[[frozenset[str]], Params] | None = None


class Sample(NamedTuple):
    """What is known of the data before tracing."""

    values: Float[np.ndarray, "N T n"] | None  # None if they are traced
    sequences: int
    series: int
    names: tuple[str, ...]
    dates: Dates | None
    inputs: Any  # with a first axis for the sequence


class Columns(NamedTuple):
    """Data that a family holds for each time step."""

    argument: str  # "regressors" or "exposure", or "dates" for what is made from the calendar
    values: Float[Array, "T k"]
    names: tuple[str, ...]
    rows: Any = None  # pandas' own index, if they came with one


Change = Callable[[Columns], Float[Array, "T k"]]


class Family(Module):
    """Define `parameters`, `build` and `initial_guesses`, and `jf.fit` needs no `start`.

    Example:
        >>> class Level(jf.Family):
        ...     def parameters(self, series):
        ...         return {"q": jf.positive(1.0)}
        ...     def build(self, params):
        ...         return jf.Structural().build({"trend_var": params["q"], "noise_var": 1.0})
        ...     def initial_guesses(self, y, fixed):
        ...         return [{"q": jnp.nanvar(jnp.diff(y[:, 0]))}]
        >>> Level().build({"q": 2.0}).state_size
        1
    """

    # Whether y is a read-out of the state with no noise, so that `fit.filled()` applies.
    noiseless: ClassVar[bool] = False
    # Whether `fit.components()` takes the centred read-outs unless told otherwise.
    centres: ClassVar[bool] = True

    @abstractmethod
    def parameters(self, series: int) -> Params:
        """Each one's constraint and shape, as in the `start` of `jf.fit`, for so many series."""

    @abstractmethod
    def build(self, params: Params) -> Model:
        """The model with these values of the parameters."""

    @abstractmethod
    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        """Values to search from, one dict for each search. This is traced.

        `fixed` has those that the user holds. The first dict may give constraints in the units of
        the data.
        """

    def covering(self, timeline: Timeline) -> Self:
        """The family with whatever it reads from the number of time steps, or from their dates."""
        return self

    def for_sample(self, sample: Sample) -> Self:
        """The family with whatever it reads from the data's names, sizes and gaps."""
        return self

    def with_columns(self, change: Change) -> Self:
        """The family with other rows of any regressors and exposure that it holds."""
        return self

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        """Raise if `y` does not suit the family. A traced `y` is not checked."""

    def shortcut(self, y: Data, gaps: int | None) -> Shortcut | None:
        """`gaps` bounds the incomplete rows between the first value and the last, if known."""
        return None

    def expectation(self, params: Params, y: Float[Array, "N T n"], inputs: Any) -> Expectation:
        """The E step of `jf.EM`, for N sequences. `initial_guesses` then gets all of them too."""
        raise NotImplementedError

    def redundancy(self) -> tuple[int, tuple[str, ...]]:
        """How many directions leave the likelihood as it is, and the parameters that they move."""
        return 0, ()

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        """A `jf.Status` that says why the likelihood of `y` has no maximum, or OK."""
        return jnp.int32(Status.OK)

    def is_degenerate(self, params: Params, y: Float[Array, "*N T n"]) -> Bool[Array, ""]:
        """Whether a search ended where the likelihood has no bound. Any other end is preferred."""
        return jnp.array(False)

    def in_order(self, params: Params) -> Params:
        """Of the parameters that give the same model, those to report."""
        return params

    def readouts(self, params: Params) -> dict[str, Float[Array, "*T d"]]:
        """For `fit.components()`: the weights that give each named series from the state."""
        return {}

    def state_groups(self) -> dict[str, dict[str, int]]:
        """For `fit.components()`: named groups of states, and the place of each in the state."""
        return {}

    def coefficients(self, params: Params) -> dict[str, Float[Array, " d"]]:
        """The same for `fit.coefficients()`, which reads them in the last time step."""
        return {}

    def centred_readouts(self, params: Params, rows: int) -> dict[str, Float[Array, "*T d"]]:
        """The same, with regressors counted from their means over the first `rows`."""
        return self.readouts(params)

    def estimated_coefficients(self) -> tuple[str, ...]:
        """The names of the regressors, if their coefficients are the parameter `coefficients`."""
        return ()

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        """For a summary: what to call each entry of a parameter, given the names of the series."""
        return None

    def noise_names(self, params: Params) -> list[str]:
        """For `fit.auxiliary_residuals()`: what to call each noise that moves the state."""
        return []

    def impulse_responses(self, params: Params, steps: int, *, orthogonal: bool = False) -> Array:
        """For `fit.impulse_responses()`."""
        raise TypeError(f"{self} has no impulse responses, as jf.VARMA and jf.ARIMA have")

    def ljung_box_lags(self) -> tuple[int, int | None]:
        """How many lags the test takes, and how many the fit uses up if not one a parameter."""
        return 10, None


def has_em(family: Family) -> bool:
    return type(family).expectation is not Family.expectation


def columns_of(family: Any) -> list[Columns]:
    found: list[Columns] = []

    def noted(columns: Columns) -> Array:
        found.append(columns)
        return columns.values

    family.with_columns(noted)
    return found


def constraints_of(family: Any, *series: int) -> dict[str, Parameter]:
    return {name: as_parameter(name, one) for name, one in family.parameters(*series).items()}


def read_params(family: Family, params: Mapping[str, Any], series: int = 1) -> Params:
    """`params` as arrays, checked against the family's."""
    expected = constraints_of(family, series)
    check_names("params", params, expected)
    if absent := [name for name in expected if name not in params]:
        raise ValueError(f"params lacks {absent}; {family} needs {list(expected)}")
    arrays = {name: real_array(name, params[name]) for name in expected}
    for name, array in arrays.items():
        if array.shape != (shape := expected[name].value.shape):
            raise ValueError(f"{name} must have shape {shape}; got {array.shape}")
    return arrays


def check_names(argument: str, given: Any, known: Mapping[str, Any]) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name; got {type(given).__name__}")
    for name in given:
        if name not in known:
            raise ValueError(
                f"{argument} has {name!r}, but the parameters are {list(known)}"
                + suggestion(str(name), known)
            )
