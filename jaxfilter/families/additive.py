"""Components, and the families that are their sum plus white noise."""

import dataclasses
from abc import abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.core.diagonal import dense
from jaxfilter.core.pytree import Module, replace
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Data
from jaxfilter.dist.base import Distribution
from jaxfilter.families.constraints import positive
from jaxfilter.families.family import Family, Params, constraints_of, read_params
from jaxfilter.families.joining import joined, loading_of, placed
from jaxfilter.families.screening import screen
from jaxfilter.models.linear import LinearGaussian, with_rows, zeros_of
from jaxfilter.models.non_gaussian import LinearNonGaussian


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

    @property
    def season_length(self) -> float:
        """The period that the residuals should be tested over, if it has one."""
        return 0

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """For `fit.coefficients()`, if its states are constants."""
        return ()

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

    def __add__(self, other: Any) -> "Additive":
        return ComponentSum((self,)) + other


class Additive(Family):
    """y = the sum of the `components` + white noise, whose variance is `noise_var`."""

    @property
    @abstractmethod
    def components(self) -> tuple[Component, ...]:
        """In the order of their states."""

    def __add__(self, other: Any) -> "Additive":
        if not isinstance(other, Component | Additive):
            return NotImplemented
        other = ComponentSum((other,)) if isinstance(other, Component) else other
        if self.proper_prior or other.proper_prior:
            raise ValueError("a model with an initial_cov cannot be added to, as its states change")
        return ComponentSum(self.components + other.components, self.laws | other.laws)

    @property
    def laws(self) -> dict[str, Distribution]:
        """The noises that are not normal, by the name of their variance."""
        return {}

    @property
    def proper_prior(self) -> tuple[Array, Array] | None:
        """A mean and a covariance that replace the components' own."""
        return None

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
        params = read_params(self, params)
        blocks = self._blocks(params)
        model = joined(list(blocks.values()), params["noise_var"])
        if self.proper_prior:
            (mean, cov), known = self.proper_prior, (False,) * model.state_size
            prior = {"initial_mean": mean, "initial_cov": cov, "diffuse": known}
            model = replace(model, **prior, given_zeros=zeros_of(model))
        if not (laws := self.laws):
            return model
        noises = [laws.get(f"{name}_var") for name, b in blocks.items() for _ in loading_of(b).T]
        return LinearNonGaussian(
            model, transition_noise=noises or None, observation_noise=laws.get("noise_var")
        )

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        gaussian = ComponentSum(self.components)
        guesses = screen(
            gaussian, [part.candidates(y) for part in self.components], y, fixed, bool(self.laws)
        )
        # A heavy tail takes up the jumps that inflate a Gaussian variance.
        shrink = {name: 2 if name == "noise_var" else 100 for name in self.laws}
        return [one | {name: one[name] / by for name, by in shrink.items()} for one in guesses]

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return first_failure((guesses[0]["noise_var"] == 0, Status.EXACT_FIT))

    def readouts(self, params: Params) -> dict[str, Float[Array, "*T d"]]:
        blocks = self._blocks(params)
        rows = placed([dense(block.observation)[..., 0, :] for block in blocks.values()])
        return dict(zip(blocks, rows, strict=True)) | {"signal": sum(rows[1:], rows[0])}

    def coefficients(self, params: Params) -> dict[str, Float[Array, " d"]]:
        sizes = [block.state_size for block in self._blocks(params).values()]
        rows = np.split(np.eye(sum(sizes)), np.cumsum(sizes))
        pairs = zip(self.components, rows, strict=False)
        return {
            name: own[at] for part, own in pairs for at, name in enumerate(part.coefficient_names)
        }

    def ljung_box_lags(self) -> tuple[int, None]:
        return max(10, *(int(2 * part.season_length) for part in self.components)), None

    def _blocks(self, params: Params) -> dict[str, LinearGaussian]:
        blocks = {part.name: part.block(params) for part in self.components}
        for name, block in blocks.items():
            is_one = isinstance(block, LinearGaussian) and block.observation_size == 1
            if not is_one or block.observation_offset is not None:
                raise TypeError(
                    f"the block of {name!r} must be a jf.LinearGaussian of one series, with no "
                    f"observation_offset; got {block!r}"
                )
        rows = min((block.rows for block in blocks.values() if block.rows), default=None)
        return {
            name: replace(with_rows(block, lambda x: x[:rows]), given_zeros=zeros_of(block))
            for name, block in blocks.items()
        }


class ComponentSum(Additive):
    """What `+` makes of components."""

    parts: tuple[Component, ...]
    noises: dict[str, Distribution] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [name for part in self.parts for name in part.parameters()]
        for used in ([*names, "noise_var"], [*(part.name for part in self.parts), "signal"]):
            if twice := sorted({name for name in used if used.count(name) > 1}):
                raise ValueError(f"the components use the name {twice[0]!r} twice; rename one")

    def __repr__(self) -> str:
        return " + ".join(part.name for part in self.parts)

    @property
    def components(self) -> tuple[Component, ...]:
        return self.parts

    @property
    def laws(self) -> dict[str, Distribution]:
        return self.noises
