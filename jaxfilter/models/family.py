"""A model up to its parameters, which knows where to start looking for them."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, Float

from jaxfilter.core.checks import real_array, suggestion
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module
from jaxfilter.models.constraints import Parameter

Params = dict[str, Any]


class Family(Module):
    def build(self, params: Params) -> Model:
        """The model with these parameters."""
        raise NotImplementedError

    def _parameters(self, series: int) -> dict[str, Parameter]:
        """Each parameter's constraint and shape, for data with this many columns."""
        raise NotImplementedError

    def _candidates(self, y: Float[Array, "T n"]) -> tuple[Params, tuple[str, ...]]:
        """Starts to screen, and the names of those that are given only up to a common factor.

        Each array has two more leading axes. One search begins at the best member (second axis)
        of each group (first axis).
        """
        raise NotImplementedError

    def _gaussian(self) -> "Family":
        """The family whose Kalman likelihood screens the starts."""
        return self

    def _from_gaussian(self, starts: Params) -> Params:
        """Starts for this family, from those of `_gaussian`."""
        return starts

    def _read(self, params: Mapping[str, Any], series: int = 1) -> Params:
        """`params` as arrays, checked against `_parameters`."""
        expected = self._parameters(series)
        check_names("params", params, expected)
        if absent := [name for name in expected if name not in params]:
            raise ValueError(f"params lacks {absent}; {self} needs {list(expected)}")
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
