"""`jf.VARMA`: several series that depend on their own past values and shocks."""

import itertools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import lags, linalg
from jaxfilter.core.checks import flag, real_array, whole_number
from jaxfilter.core.types import Data
from jaxfilter.families.constraints import Parameter
from jaxfilter.families.family import Family, Params, Shortcut, read_params
from jaxfilter.families.gaps import has_no_gap
from jaxfilter.families.matrix_constraints import (
    CovarianceMatrix,
    Location,
    StableLags,
    refuse_unstable,
)
from jaxfilter.families.options import MOST_RESPONSES
from jaxfilter.families.varma.regression import LagRegression
from jaxfilter.families.varma.starts import estimable, varma_starts
from jaxfilter.models.linear import LinearGaussian, knowing
from jaxfilter.recursive.base import Orders


class VARMA(Orders, Family):
    """y[t] - μ = Σ Φᵢ (y[t-i] - μ) + ε[t] + Σ Θⱼ ε[t-j],  ε ~ N(0, Σ), started stationary.

    The parameters are `ar` (p, n, n), `ma` (q, n, n), `noise_cov` (n, n) and `mean` (n,), where
    the model has them. The first n states are y - μ.

    Args:
        p: The number of lagged values.
        q: The number of lagged shocks.
        intercept: Whether to estimate μ. Otherwise it is 0.

    Example:
        >>> jf.VARMA(1).parameters(2)["ar"].value.shape
        (1, 2, 2)
    """

    noiseless: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"VARMA(p={self.p}, q={self.q}{'' if self.intercept else ', intercept=False'})"

    def build(self, params: Params) -> LinearGaussian:
        params = self._read_all(params)
        F, G = self._matrices(params)
        states, series = G.shape
        pattern = np.eye(states, k=series, dtype=bool)
        pattern[: self.p * series, :series] = True
        model = LinearGaussian(
            transition=F,
            transition_cov=params["noise_cov"],
            noise_loading=G,
            observation=np.eye(series, states, dtype=F.dtype),
            observation_cov=np.zeros((series, series), F.dtype),
            observation_offset=params.get("mean"),
            initial_cov="stationary",
        )
        return knowing(model, transition=pattern)

    def initial_guesses(self, y: Data, fixed: Params) -> list[Params]:
        return varma_starts(self, self.parameters(y.shape[1]), y)

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return estimable(self, y)

    def shortcut(self, y: Data, gaps: int | None) -> Shortcut | None:
        if self.q or gaps or not 0 < self.p < len(y):
            return None
        data = LagRegression.of(y, self.p, self.intercept)
        applies = gaps == 0 or has_no_gap(y)
        return Shortcut(applies, data.log_likelihood, standard_errors=data.standard_errors)

    def entry_names(self, name: str, series: tuple[str, ...]) -> list[str] | None:
        """As in ar[0, y, x], for the effect on y of x at the first lag."""
        order = {"ar": [range(self.p)], "ma": [range(self.q)]}.get(name, [])
        places = itertools.product(*order, *[series] * (1 if name == "mean" else 2))
        return [f"{name}[{', '.join(map(str, at))}]" for at in places] if series else None

    def ljung_box_lags(self) -> tuple[int, int]:
        return 10, self.p + self.q

    def impulse_responses(
        self, params: Params, steps: int, *, orthogonal: bool = False
    ) -> Float[Array, "steps+1 n n"]:
        """Entry [h, i, j] is the response of series i, h time steps after a unit shock to series j.

        With `orthogonal`, the shocks are the columns of Σ's lower Cholesky factor: each has one
        standard deviation, and at first moves only its own series and those after it.
        """
        steps = whole_number("steps", steps, 0, MOST_RESPONSES)
        params = self._read_all(params)
        F, G = self._matrices(params)
        if flag("orthogonal", orthogonal):
            G = G @ linalg.factor(jnp.asarray(params["noise_cov"]))
        return lags.responses(F, G, np.eye(*G.shape[::-1], dtype=F.dtype), steps)

    def _read_all(self, params: Any) -> Params:
        given = params.get("noise_cov") if hasattr(params, "get") else None
        shape = () if given is None else real_array("noise_cov", given).shape
        params = read_params(self, params, shape[0] if shape else 1)
        if self.p:
            refuse_unstable("ar", params["ar"])
        return params

    def _matrices(self, params: Params) -> tuple[Float[Array, "d d"], Float[Array, "d n"]]:
        """Block i of the state is the part of y[t+i] - μ that comes from time steps up to t."""
        xp: Any = jnp if is_traced(params) else np
        series, dtype = len(params["noise_cov"]), params["noise_cov"].dtype
        states = series * max(self.p, self.q + 1)

        def stacked(*blocks: Any) -> Any:
            column = xp.concatenate([block.reshape(-1, series) for block in blocks])
            return xp.pad(column, ((0, states - len(column)), (0, 0)))

        none = np.zeros((0, series), dtype)
        F = xp.hstack(
            [stacked(params.get("ar", none)), np.eye(states, states - series, dtype=dtype)]
        )
        return F, stacked(np.eye(series, dtype=dtype), params.get("ma", none))

    def parameters(self, series: int) -> dict[str, Parameter]:
        self.equation_size(series)
        unit: Any = np.eye(series)
        zeros: Any = np.zeros
        parameters = {
            "ar": StableLags(zeros((self.p, series, series)), unit, sign=1),
            "ma": StableLags(zeros((self.q, series, series)), unit, sign=-1),
            "noise_cov": CovarianceMatrix(unit, unit),
            "mean": Location(zeros(series * self.intercept), unit),
        }
        return {name: value for name, value in parameters.items() if value.value.size}
