"""Linear models whose arrays are functions of u or dt. A verb turns them into plain ones."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxfilter.core.covariates import NOTHING, Covariates, further_parameters
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.matrices import matrix
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace, static
from jaxfilter.models.transitions import as_function

_OFFSETS = "transition_offset", "observation_offset"


class Driven(Model):
    """`arrays` are by the names of the arguments of `kind`, which makes the plain model."""

    arrays: dict[str, Any]
    kind: Any = static()
    options: tuple[tuple[str, Any], ...] = static()  # the arguments that are no arrays
    aliases: ClassVar[dict[str, str]] = {}

    def __init__(self, kind: Any, arguments: dict[str, Any]) -> None:
        arrays, options = {}, {}
        for name, value in arguments.items():
            if callable(value):
                if name.startswith("initial") or not further_parameters(value, 0):
                    raise TypeError(
                        f"{name} must be an array, or if it may vary in time, a function whose "
                        "parameters are named u or dt"
                    )
                arrays[name] = as_function(name, value, "u, dt")
            elif name == "diffuse" and np.ndim(value):
                options[name] = tuple(np.asarray(value).tolist())
            elif name == "diffuse" or isinstance(value, str):
                options[name] = value
            elif value is not None:
                arrays[name] = matrix(name, value)
        self._set(arrays=arrays, kind=kind, options=tuple(options.items()))

    def __getattr__(self, name: str) -> Any:
        """Its arguments read as fields."""
        arguments = vars(self).get("arrays", {}) | dict(vars(self).get("options", ()))
        if (own := self.aliases.get(name, name)) not in arguments or name in self.aliases.values():
            raise AttributeError(f"this {type(self).__name__} has no {name!r}")
        return arguments[own]

    @property
    def functions(self) -> dict[str, tuple[Any, int]]:
        """As for a `StateSpace`. None has a standard parameter."""
        return {name: (x, 0) for name, x in self.arrays.items() if callable(x)}

    @property
    def state_size(self) -> int:
        axes = {"transition": -1, "observation": -1, "initial_mean": -1, "initial_cov": -1}
        axes |= (
            {"transition_offset": -1} if "noise_loading" in self.arrays else {"transition_cov": -1}
        )
        sizes = [self._size(name, axis) for name, axis in axes.items()]
        return max(*sizes, np.size(dict(self.options).get("diffuse", False)))

    @property
    def observation_size(self) -> int:
        return max(self._size("observation_cov", -1), self._size("observation", -2))

    def as_state_space(self, dtype: Any, flat: bool = False) -> Any:
        return self.given(NOTHING).as_state_space(dtype, flat)

    def replace(self, **changes: Any) -> Any:
        """A new model with some of the constructor's arguments changed."""
        return self.kind(**self.arrays | dict(self.options) | changes)

    def given(self, covariates: Covariates) -> Any:
        """The plain model for these inputs and times."""
        return self.kind(**self._evaluated(covariates), **dict(self.options))

    def _evaluated(self, covariates: Covariates) -> dict[str, Any]:
        def over_time(name: str, function: Any) -> Any:
            names = covariates.wanted_by(name, function, 0)
            return covariates.over_time(lambda **row: full(name, function(**row)), names)

        return self.arrays | {name: over_time(name, f) for name, (f, _) in self.functions.items()}

    def before_any_step(self) -> Any:
        """With the same prior, and a stand-in for each function."""
        if "stationary" in dict(self.options).values() and any(
            not name.startswith("observation") for name in self.functions
        ):
            raise ValueError("a stationary prior depends on u or dt here, so a stream cannot start")
        d, n = self.state_size, self.observation_size
        k = self._size("transition_cov", -1) if "noise_loading" in self.arrays else d
        k = max(
            k,
            self._size("noise_loading", -1)
            if np.ndim(self.arrays.get("noise_loading", 0)) > 1
            else 1,
        )
        shapes = {"observation": (n, d), "observation_cov": (n, n), "noise_loading": (d, k)}
        shapes |= {"transition": (d, d), "transition_cov": (k, k)}
        plain = {x: np.eye(*shapes[x]) if x in shapes else None for x in self.functions}
        return replace(self, arrays=self.arrays | plain)

    def _size(self, name: str, axis: int) -> int:
        shape = getattr(self.arrays.get(name), "shape", ())
        is_over_time = len(shape) == 1 and name in (
            "transition",
            "transition_cov",
            "observation_cov",
        )
        return shape[axis] if len(shape) >= -axis and not is_over_time else 1


def full(name: str, value: Any) -> Any:
    """One time step's array with all its axes, so that an axis for time cannot be mistaken."""
    if isinstance(value, Diagonal):
        return value
    value = 1.0 * jnp.asarray(value)
    if name in _OFFSETS or name == "noise_loading":
        value = jnp.atleast_1d(value)
        return value[:, None] if name == "noise_loading" and value.ndim == 1 else value
    return jnp.atleast_2d(value)
