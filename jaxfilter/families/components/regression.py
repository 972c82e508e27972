"""Regression, whose states are the coefficients."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.checks import flag
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.types import Data
from jaxfilter.families.components.base import Named, block
from jaxfilter.families.constraints import positive
from jaxfilter.families.family import Change, Columns, Params
from jaxfilter.families.options import read_regressors
from jaxfilter.models.linear import LinearGaussian


class Regression(Named):
    """Σ βⱼ xⱼ[t]. The coefficients start diffuse, and `fit.coefficients()` gives them.

    Args:
        regressors: A (T, k) array, or columns by name. Forecasts need their future time steps too.
        names: One for each column, in place of their own.
        drifting: Whether each coefficient is a random walk, with its entry of `regression_var`.
        noise, name: As for `Trend`.

    Example:
        >>> jf.components.Trend() + jf.components.Regression({"price": [1.0, 1.2, 0.9]})
        trend + regression
    """

    made_from: ClassVar[str] = "regressors"

    regressors: Float[Array, "T k"] | None = None
    names: tuple[str, ...] = static(default=())
    drifting: bool = static(default=False)
    row_index: Any = internal(default=None, role="transient")

    def __init__(
        self,
        regressors: Any,
        names: Sequence[str] | None = None,
        *,
        drifting: bool = False,
        noise: Any = None,
        name: str = "regression",
    ) -> None:
        self._read(name, noise)
        array, own, rows = read_regressors(regressors).values()
        if array is None:
            raise ValueError("regressors must have at least one column")
        names = own if names is None else tuple(map(str, names))
        if not len(set(names)) == len(names) == len(own):
            raise ValueError(f"names must be {len(own)} different ones; got {list(names)}")
        self._set(
            regressors=array, names=names, row_index=rows, drifting=flag("drifting", drifting)
        )
        if noise is not None and not drifting:
            raise ValueError("noise needs drifting=True, as a constant coefficient has none")

    @property
    def design(self) -> Float[Array, "T k"] | None:
        return self.regressors

    @property
    def coefficient_states(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    def with_columns(self, change: Change) -> Self:
        if self.regressors is None:
            return self
        own = Columns(self.made_from, self.regressors, self.names, self.row_index)
        return replace(self, regressors=change(own))

    def parameters(self) -> Params:
        return {self.variance: positive(np.ones(len(self.names)))} if self.drifting else {}

    def block(self, params: Params) -> LinearGaussian:
        if self.regressors is None:
            raise ValueError(
                f"{self.name} has no time steps yet; fit it with jf.fit, and use fit.family"
            )
        identity, H = np.eye(len(self.names)), self.regressors[:, None]
        if self.drifting:
            return block(identity, identity, params[self.variance], H)
        return block(identity, 0 * identity[:, :1], np.zeros((), params["noise_var"].dtype), H)

    def candidates(self, y: Data) -> Params:
        sizes = (jnp.asarray(self.regressors, y.dtype)[: len(y)] ** 2).mean(0, where=~jnp.isnan(y))
        ratios = np.array([1e-4, 1e-2, 1], y.dtype)[None, :, None]
        return {self.variance: ratios / jnp.where(sizes > 0, sizes, 1)}
