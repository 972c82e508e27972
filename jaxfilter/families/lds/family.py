"""`jf.LDS`: a linear dynamical system with every matrix free (Shumway and Stoffer 1982)."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import linalg
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.types import Data
from jaxfilter.families import principal
from jaxfilter.families.constraints import Parameter, Positive
from jaxfilter.families.family import Expectation, Family, Params, Sample, read_params
from jaxfilter.families.lds import em
from jaxfilter.families.lds.em import EQUATIONS, Gaps
from jaxfilter.families.matrix_constraints import CovarianceMatrix, Level, Scaled
from jaxfilter.models.linear import LinearGaussian

MOST_STATES, MOST_SERIES = 500, 5000


class LDS(Family):
    """x[t] = F x[t-1] + c + B u + v,  y[t] = H x[t] + d + D u + w,  with all of them fitted.

    The parameters have the names of `jf.LinearGaussian`'s arguments. If the fit has `inputs`, B and
    D are `transition_inputs` and `observation_inputs`. The states are known only up to a change of
    basis. `jf.EM()` is the quickest way to fit it.

    Args:
        states: How many.
        diagonal: Whether the outputs' noises are independent. `observation_cov` is then a vector.
        free_prior: Whether to fit `initial_cov`. Otherwise it is `transition_cov`. By default it is
            fitted if there are at least twice as many sequences as states.

    Example:
        >>> list(jf.LDS(2).parameters(3))[:3]
        ['transition', 'transition_offset', 'transition_cov']
    """

    states: int = static()
    _: KW_ONLY
    diagonal: bool = static(default=False)
    free_prior: bool | None = static(default=None)
    inputs: int = internal(default=0)
    input_moments: Float[Array, "2 k"] | None = internal(default=None, role="array")
    whole_rows: bool = internal(default=False)  # as in `Gaps`
    same_rows: bool = internal(default=False)

    def __post_init__(self) -> None:
        self._set(states=whole_number("states", self.states, most=MOST_STATES))
        self._set(diagonal=flag("diagonal", self.diagonal))
        if self.free_prior is not None:
            self._set(free_prior=flag("free_prior", self.free_prior))

    def __repr__(self) -> str:
        return f"LDS({self.states}{', diagonal=True' * self.diagonal})"

    def for_sample(self, sample: Sample) -> Self:
        whole_number("the number of series", sample.series, most=MOST_SERIES)
        u, is_free = sample.inputs, self.free_prior
        if u is not None and getattr(u, "ndim", 0) not in (2, 3):
            raise ValueError("the inputs of jf.LDS must be one (T,) or (T, k) array")
        u = np.zeros((1, 0)) if u is None else u.reshape(u.shape[0] * u.shape[1], -1)
        xp: Any = jnp if is_traced(u) else np
        family = replace(
            self,
            free_prior=sample.sequences >= 2 * self.states if is_free is None else is_free,
            inputs=u.shape[1],
            input_moments=xp.stack([u.mean(0), xp.where(u.std(0) > 0, u.std(0), 1)]),
            whole_rows=False,
            same_rows=sample.sequences == 1,
        )
        if sample.values is None:
            return family
        absent = np.isnan(sample.values)
        whole, same = (bool((absent == one).all()) for one in (absent[..., :1], absent[0]))
        return replace(family, whole_rows=whole, same_rows=same)

    def parameters(self, series: int) -> dict[str, Parameter]:
        ones: Any = np.ones
        found: dict[str, Parameter] = {}
        for (name, offset, inputs), size in zip(
            EQUATIONS.values(), (self.states, series), strict=True
        ):
            found[name] = Scaled(0 * ones((size, self.states)), ones(()))
            found[offset] = Level(
                0 * ones(size), ones(()), ones(self.inputs), ones(self.inputs), inputs
            )
            if self.inputs:
                found[inputs] = Scaled(0 * ones((size, self.inputs)), ones(()))
            found[f"{name}_cov"] = CovarianceMatrix(*[np.eye(size)] * 2)  # type: ignore[arg-type]
        if self.diagonal:
            found["observation_cov"] = Positive(ones(series))
        found["initial_mean"] = Scaled(0 * ones(self.states), ones(self.states))
        return found | ({"initial_cov": found["transition_cov"]} if self.free_prior else {})

    def build(self, params: Params) -> Any:
        shapes = [np.shape(params.get(f"observation{x}", ())) for x in ("", "_inputs")]
        inputs = shapes[1][-1] if shapes[1] else 0
        family = replace(self, free_prior="initial_cov" in params, inputs=inputs)
        arrays = read_params(family, params, shapes[0][0] if shapes[0] else 1)
        for name in EQUATIONS if inputs else ():
            parts = arrays[f"{name}_offset"], arrays.pop(f"{name}_inputs")
            arrays[f"{name}_offset"] = Partial(_affine, *parts)
        if self.diagonal:
            arrays["observation_cov"] = Diagonal(arrays["observation_cov"])
        return LinearGaussian(**{"initial_cov": arrays["transition_cov"]} | arrays)

    def state_groups(self) -> dict[str, dict[str, int]]:
        return {"states": {f"state[{at}]": at for at in range(self.states)}}

    def redundancy(self) -> tuple[int, tuple[str, ...]]:
        invariant = {"observation_cov", "observation_inputs"}
        return self.states * (self.states + 1), tuple(self.parameters(1).keys() - invariant)

    def status(self, y: Data, guesses: list[Params]) -> Int[Array, ""]:
        return principal.varying(y)

    def initial_guesses(self, y: Float[Array, "N T n"], fixed: Params) -> list[Params]:
        """The states are principal components of the last few rows."""
        (z, centre, scale), observed = principal.standardised(y), ~jnp.isnan(y)
        depth = -(-self.states // y.shape[-1])
        recent = [
            principal.delayed(z, lag) for lag in range(depth + (2 * self.states > y.shape[-1]))
        ]
        x = principal.principal_components(jnp.concatenate(recent, -1), self.states)
        F, Q = principal.autoregression(x, 1, observed.any(-1, keepdims=True))
        H = principal.slopes(z, x, observed)
        left = (((z - x @ H.T) * observed) ** 2).sum((0, 1)) / observed.sum((0, 1))
        R = scale**2 * jnp.maximum(left, 5 * principal.LEAST_NOISE)
        unit = jnp.eye(self.states, dtype=y.dtype)
        centres, spreads = self._input_moments(y.dtype)
        found: Params = {"initial_mean": Scaled(0 * unit[0], unit[0, 0])}
        starts = (F[0], 0 * unit[0], unit.sum(0)), (scale[:, None] * H, centre, scale)
        for (name, offset, inputs), (matrix, level, units) in zip(
            EQUATIONS.values(), starts, strict=True
        ):
            found[name] = Scaled(matrix, units[:, None])
            found[offset] = Level(level, units, centres, 0 * centres, inputs)
            if self.inputs:
                found[inputs] = Scaled(0 * units[:, None] * spreads, units[:, None] / spreads)
        found["transition_cov"] = CovarianceMatrix(Q, linalg.factor(Q))
        full = CovarianceMatrix(jnp.diag(R), jnp.diag(R**0.5))
        found["observation_cov"] = Positive(R) if self.diagonal else full
        return [found | ({"initial_cov": CovarianceMatrix(unit, unit)} if self.free_prior else {})]

    def expectation(self, params: Params, y: Float[Array, "N T n"], inputs: Any) -> Expectation:
        u = y[..., :0] if inputs is None else inputs.reshape(*y.shape[:2], -1).astype(y.dtype)
        centres, gaps = self._input_moments(y.dtype)[0], Gaps(self.whole_rows, self.same_rows)
        return em.expectation(params, y, u, centres, gaps)

    def _input_moments(self, dtype: Any) -> Float[Array, "2 k"]:
        """Their means and deviations."""
        return jnp.asarray(
            np.ones((2, 0)) if self.input_moments is None else self.input_moments, dtype
        )


def _affine(offset: Array, matrix: Array, u: Array) -> Array:
    return offset + (matrix * jnp.ravel(u)).sum(1)
