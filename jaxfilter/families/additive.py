"""Components, and the families that are their sum plus white noise."""

from abc import abstractmethod
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.diagonal import dense
from jaxfilter.core.pytree import Module, replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.families import identification
from jaxfilter.families.constraints import positive
from jaxfilter.families.family import Change, Family, Params, constraints_of, read_params
from jaxfilter.families.joining import joined, loading_of, placed
from jaxfilter.families.options import MOST_STATES, read_prior
from jaxfilter.families.screening import screen
from jaxfilter.models.linear import LinearGaussian, with_rows, zeros_of
from jaxfilter.models.non_gaussian import LinearNonGaussian

Prior = tuple[Float[Array, " d"], Float[Array, "d d"]]


class Component(Module):
    """One part of a series. Define `parameters` and `block`; `+` then joins it to others.

    A parameter whose name ends in `_var` is a variance, and starts relative to `noise_var`.

    Example:
        >>> class Level(jf.Component):
        ...     def parameters(self):
        ...         return {"level_var": jf.positive(1.0)}
        ...     def block(self, params):
        ...         arrays = {"transition": 1, "observation": 1, "observation_cov": 0}
        ...         Q = params["level_var"]
        ...         return jf.LinearGaussian(**arrays, transition_cov=Q, diffuse=True)
        >>> Level() + jf.Structural(trend=0, seasonal=4)
        level + seasonal
    """

    @property
    def name(self) -> str:
        """Its key in `fit.components()`: by default the name of its class, in lower case."""
        return type(self).__name__.lower()

    @abstractmethod
    def parameters(self) -> Params:
        """Each one's constraint and start, as in the `start` of `jf.fit`."""

    @abstractmethod
    def block(self, params: Params) -> LinearGaussian:
        """Its F, G, Q, H and prior, as a model of one series. Its R adds to `noise_var`."""

    def candidates(self, y: Data) -> Params:
        """Starts, with two more leading axes. The best (axis 1) of each group (axis 0) is used."""
        values = {name: one.value for name, one in constraints_of(self).items()}
        factors = {name: [0.1, 1, 10] if name.endswith("_var") else [1] for name in values}
        return {
            name: np.multiply.outer([factors[name]], np.ones(x.shape)) * x
            for name, x in values.items()
        }

    @property
    def has_one_maximum(self) -> bool:
        """Whether one search is enough, when no other component has parameters."""
        return False

    @property
    def season_length(self) -> float:
        """The period that the residuals should be tested over, if it has one."""
        return 0

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Those of its unit roots, in cycles for each time step. A trend has 0 for each order."""
        return ()

    @property
    def design(self) -> Float[Array, "T k"] | None:
        """Its regressors, if its states are their coefficients."""
        return None

    @property
    def coefficient_states(self) -> dict[str, int]:
        """For `fit.coefficients()`: names, and the places of those states in its block."""
        return {}

    @property
    def laws(self) -> dict[str, Distribution]:
        """Its noises that are not normal, by the name of their variance."""
        return {}

    def noise_variances(self, count: int) -> list[str]:
        """The name of the variance of each of its `count` noises."""
        return [f"{self.name}_var"] * count

    def covering(self, timeline: Timeline) -> Self:
        """As for a family."""
        return self

    def with_columns(self, change: Change) -> Self:
        """As for a family."""
        return self

    def beside(self, others: tuple["Component", ...], place: int) -> Self:
        """Itself as it joins a sum with these others, `place` of which come before it."""
        return self

    def __add__(self, other: Any) -> "ComponentSum":
        return ComponentSum((self,)) + other


class Additive(Family):
    """y = the sum of the `components` + white noise, whose variance is `noise_var`."""

    @property
    @abstractmethod
    def components(self) -> tuple[Component, ...]:
        """In the order of their states."""

    @property
    def laws(self) -> dict[str, Distribution]:
        """The noises that are not normal, by the name of their variance."""
        return {name: law for part in self.components for name, law in part.laws.items()}

    @property
    def proper_prior(self) -> Prior | None:
        """A mean and a covariance that replace the components' own."""
        return None

    def __add__(self, other: Any) -> "ComponentSum":
        if not isinstance(other, Component | Additive):
            return NotImplemented
        other = ComponentSum((other,)) if isinstance(other, Component) else other
        if self.proper_prior or other.proper_prior:
            raise ValueError("a model with an initial_cov cannot be added to, as its states change")
        noise = (self.laws | other.laws).get("noise_var")
        return ComponentSum(self._as_given + other._as_given, noise)

    def with_noise(self, noise: Any) -> "ComponentSum":
        """The same sum, whose white noise is √`noise_var` × a draw from this distribution."""
        return ComponentSum(self._as_given, as_distribution("noise", noise), self.proper_prior)

    def with_prior(self, cov: Any, mean: Any = None) -> "ComponentSum":
        """The same sum with a proper prior for all its states. One number serves for each."""
        values = {name: one.value for name, one in constraints_of(self, 1).items()}
        states = sum(block.state_size for block in self._blocks(values).values())
        prior = read_prior(mean, cov, states)
        return ComponentSum(self._as_given, self.laws.get("noise_var"), prior)

    def parameters(self, series: int) -> Params:
        if series != 1:
            raise ValueError(
                f"y must be one series for a {type(self).__name__} model; got {series} columns. "
                "For many, use jf.batch over y.T"
            )
        own = {name: p for part in self.components for name, p in part.parameters().items()}
        own["noise_var"] = positive(1.0)
        return dict(sorted(own.items(), key=lambda item: not item[0].endswith("_var")))

    def build(self, params: Params) -> LinearGaussian | LinearNonGaussian:
        model = self._normal(params := read_params(self, params))
        if not (laws := self.laws):
            return model
        noises = [laws.get(name) for name in self._noise_variances(params)]
        return LinearNonGaussian(
            model, transition_noise=noises or None, observation_noise=laws.get("noise_var")
        )

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        searched = [part for part in self.components if part.parameters()]
        grids = [part.candidates(y) for part in searched]
        if len(searched) == 1 and searched[0].has_one_maximum:
            grids = [{name: x.reshape(1, -1, *x.shape[2:]) for name, x in grids[0].items()}]
        guesses = screen(self._normal, grids, y, fixed, bool(self.laws))
        # A heavy tail takes up the jumps that inflate a Gaussian variance.
        shrink = {name: 2 if name == "noise_var" else 100 for name in self.laws}
        return [one | {name: one[name] / by for name, by in shrink.items()} for one in guesses]

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return first_failure((guesses[0]["noise_var"] == 0, Status.EXACT_FIT))

    def readouts(self, params: Params) -> dict[str, Float[Array, "*T d"]]:
        blocks = self._blocks(params)
        rows = placed([dense(block.observation)[..., 0, :] for block in blocks.values()])
        return dict(zip(blocks, rows, strict=True)) | {"signal": sum(rows[1:], rows[0])}

    def centred_readouts(self, params: Params, rows: int) -> dict[str, Float[Array, "*T d"]]:
        """The level takes over what the regressors add on average, which is far better known."""
        readouts = self.readouts(params)
        level = next((part.name for part in self.components if 0 in part.frequencies), None)
        for name in (part.name for part in self.components if level and part.design is not None):
            xp: Any = jnp if is_traced(x := readouts[name][:rows]) else np
            # An indicator's effect is counted from where it is 0.
            mean = xp.where(((x == 0) | (x == 1)).all(0), 0, x.mean(0))
            readouts |= {name: readouts[name] - mean, str(level): readouts[str(level)] + mean}
        return readouts

    def coefficients(self, params: Params) -> dict[str, Float[Array, " d"]]:
        sizes = [block.state_size for block in self._blocks(params).values()]
        rows = np.split(np.eye(sum(sizes)), np.cumsum(sizes))
        pairs = zip(self.components, rows, strict=False)
        return {
            name: own[at] for part, own in pairs for name, at in part.coefficient_states.items()
        }

    def noise_names(self, params: Params) -> list[str]:
        return [name.removesuffix("_var") for name in self._noise_variances(params)]

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        for part in self.components:
            if part.design is not None and name == f"{part.name}_var":
                return [f"{name}[{column}]" for column in part.coefficient_states]
        return None

    def ljung_box_lags(self) -> tuple[int, None]:
        return max(10, *(int(2 * part.season_length) for part in self.components)), None

    @property
    def _as_given(self) -> tuple[Component, ...]:
        return self.components

    def _noise_variances(self, params: Params) -> list[str]:
        pairs = zip(self.components, self._blocks(params).values(), strict=True)
        return [x for part, block in pairs for x in part.noise_variances(len(loading_of(block).T))]

    def _normal(self, params: Params) -> LinearGaussian:
        model = joined(list(self._blocks(params).values()), params["noise_var"])
        if not self.proper_prior:
            return model
        (mean, cov), known = self.proper_prior, (False,) * model.state_size
        prior = {"initial_mean": mean, "initial_cov": cov, "diffuse": known}
        return replace(model, **prior, given_zeros=zeros_of(model))

    def _blocks(self, params: Params) -> dict[str, LinearGaussian]:
        blocks = {part.name: part.block(params) for part in self.components}
        for name, block in blocks.items():
            is_one = isinstance(block, LinearGaussian) and block.observation_size == 1
            if not is_one or block.observation_offset is not None:
                raise TypeError(
                    f"the block of {name!r} must be a jf.LinearGaussian of one series, with no "
                    f"observation_offset; got {block!r}"
                )
        if (states := sum(block.state_size for block in blocks.values())) > MOST_STATES:
            raise ValueError(f"this model has {states:,} states, and the limit is {MOST_STATES:,}")
        rows = min((block.rows for block in blocks.values() if block.rows), default=None)
        return {
            name: replace(with_rows(block, lambda x: x[:rows]), given_zeros=zeros_of(block))
            for name, block in blocks.items()
        }


class ComponentSum(Additive):
    """What `+` makes of components."""

    parts: tuple[Component, ...]
    noise: Distribution | None = None
    prior: Prior | None = None

    def __post_init__(self) -> None:
        identification.check_components(self.components)

    def __repr__(self) -> str:
        return " + ".join(part.name for part in self.components)

    @property
    def components(self) -> tuple[Component, ...]:
        parts = self.parts
        return tuple(x.beside(parts[:at] + parts[at + 1 :], at) for at, x in enumerate(parts))

    @property
    def laws(self) -> dict[str, Distribution]:
        return super().laws | ({} if self.noise is None else {"noise_var": self.noise})

    @property
    def proper_prior(self) -> Prior | None:
        return self.prior

    def covering(self, timeline: Timeline) -> Self:
        return replace(self, parts=tuple(part.covering(timeline) for part in self.parts))

    def with_columns(self, change: Change) -> Self:
        return replace(self, parts=tuple(part.with_columns(change) for part in self.parts))

    def check(self, y: Float[np.ndarray, "T n"]) -> None:
        if self.prior is None:
            identification.check_data(self.components, ~np.isnan(y[:, 0]))

    @property
    def _as_given(self) -> tuple[Component, ...]:
        return self.parts


def as_family(value: Any) -> Any:
    """A component alone stands for itself plus white noise."""
    return ComponentSum((value,)) if isinstance(value, Component) else value
