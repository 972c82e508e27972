"""`jf.LDS`: a linear dynamical system with every matrix free (Shumway and Stoffer 1982)."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.sharing import until_last
from jaxfilter.core import linalg
from jaxfilter.core.checks import flag, whole_number
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import internal, replace, static
from jaxfilter.core.types import Data
from jaxfilter.families import principal
from jaxfilter.families.constraints import Parameter, Positive
from jaxfilter.families.family import Expectation, Family, Params, Sample, read_params
from jaxfilter.families.matrix_constraints import CovarianceMatrix, Scaled
from jaxfilter.gaussian.collapse import collapsed_rows
from jaxfilter.gaussian.regression import (
    Products,
    expected_log_density,
    summed,
    transition_products,
)
from jaxfilter.gaussian.statistics import smoothed_statistics
from jaxfilter.gaussian.system import System
from jaxfilter.models.linear import LinearGaussian

MOST_STATES, MOST_SERIES = 500, 5000
_EQUATIONS = "transition", "observation"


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
    # Whether no row has only some of its entries, and whether all sequences have the same rows.
    whole_rows: bool = internal(default=False)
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
        if u is not None and getattr(u, "ndim", 0) not in (1, 2):
            raise ValueError("the inputs of jf.LDS must be one (T,) or (T, k) array")
        absent = None if sample.values is None else np.isnan(sample.values)
        return replace(
            self,
            free_prior=sample.sequences >= 2 * self.states if is_free is None else is_free,
            inputs=0 if u is None else u.size // len(u),
            whole_rows=absent is not None and bool((absent == absent[..., :1]).all()),
            same_rows=sample.sequences == 1
            or (absent is not None and bool((absent == absent[0]).all())),
        )

    def parameters(self, series: int) -> dict[str, Parameter]:
        ones: Any = np.ones
        found: dict[str, Parameter] = {}
        for name, size in zip(_EQUATIONS, (self.states, series), strict=True):
            shapes = (size, self.states), (size,), (size, self.inputs)
            for own, shape in zip(_coefficient_names(name), shapes, strict=True):
                found |= {own: Scaled(0 * ones(shape), ones(shape))} if all(shape) else {}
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
        for name in _EQUATIONS * bool(inputs):
            parts = arrays[f"{name}_offset"], arrays.pop(f"{name}_inputs")
            arrays[f"{name}_offset"] = Partial(_affine, *parts)
        if self.diagonal:
            arrays["observation_cov"] = Diagonal(arrays["observation_cov"])
        return LinearGaussian(**{"initial_cov": arrays["transition_cov"]} | arrays)

    def state_groups(self) -> dict[str, dict[str, int]]:
        return {"states": {f"state[{at}]": at for at in range(self.states)}}

    def redundancy(self) -> int:
        return self.states * (self.states + 1)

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
        R, unit = (
            scale**2 * jnp.maximum(left, 5 * principal.LEAST_NOISE),
            jnp.eye(self.states, dtype=y.dtype),
        )
        values = {
            "transition": F[0],
            "observation": scale[:, None] * H,
            "observation_offset": centre,
        }
        found: Params = {}
        for name, own in self.parameters(y.shape[-1]).items():
            rows = scale if name.startswith("observation") else unit[0] ** 0
            units = rows[:, None] if own.value.ndim == 2 else rows
            found[name] = Scaled(values.get(name, jnp.zeros(own.value.shape, y.dtype)), units)
        found["transition_cov"] = CovarianceMatrix(Q, linalg.factor(Q))
        full = CovarianceMatrix(jnp.diag(R), jnp.diag(R**0.5))
        found["observation_cov"] = Positive(R) if self.diagonal else full
        return [found | ({"initial_cov": CovarianceMatrix(unit, unit)} if self.free_prior else {})]

    def expectation(self, params: Params, y: Float[Array, "N T n"], inputs: Any) -> Expectation:
        u = jnp.ones((*y.shape[:2], 1), y.dtype)
        if inputs is not None:
            u = jnp.concatenate([u, inputs.reshape(*y.shape[:2], -1).astype(y.dtype)], -1)
        log_likelihood, sums = self._sums(params, y, u)

        def covariances(changes: list[Array]) -> dict[str, tuple[Array, Array]]:
            """The count and the sum of squares of each noise."""
            moves, errors, first = (
                (s.rows, s.squares(c)) for s, c in zip(sums, changes, strict=True)
            )
            if self.free_prior:
                return {"transition_cov": moves, "observation_cov": errors, "initial_cov": first}
            return {
                "transition_cov": jax.tree.map(jnp.add, moves, first),
                "observation_cov": errors,
            }

        def complete(new: Params) -> Array:
            changes = [_joined(new, names) - _joined(params, names) for names in _REGRESSIONS]
            pairs = covariances(changes).items()
            return sum(expected_log_density(*pair, new[name]) for name, pair in pairs)  # type: ignore[return-value]

        def maximise(held: frozenset[str]) -> Params:
            new, changes = dict[str, Array](), []
            for names, products in zip(_REGRESSIONS, sums, strict=True):
                widths = {n: params[n].size // len(params[n]) for n in names if n in params}
                changes.append(
                    products.best_change(
                        np.repeat([n not in held for n in widths], [*widths.values()])
                    )
                )
                parts = jnp.split(changes[-1], np.cumsum([*widths.values()])[:-1], 1)
                new |= {
                    n: params[n] + x.reshape(params[n].shape)
                    for n, x in zip(widths, parts, strict=True)
                }
            for name, (count, squares) in covariances(changes).items():
                new[name] = (squares if params[name].ndim == 2 else jnp.diag(squares)) / count
            return {name: x for name, x in new.items() if name not in held}

        return Expectation(log_likelihood, complete, maximise)

    def _sums(
        self, params: Params, y: Float[Array, "N T n"], u: Float[Array, "N T k"]
    ) -> tuple[Float[Array, ""], tuple[Products, Products, Products]]:
        """The log-likelihood, and the products of the transition, the observation and the prior."""
        (F, B), (H, D) = (jnp.split(_joined(params, x), [self.states], 1) for x in _REGRESSIONS[:2])
        Q, R, start = params["transition_cov"], params["observation_cov"], params["initial_mean"]
        observed, centred = ~jnp.isnan(y), y - u @ D.T
        prior, pattern = (
            params["initial_cov"] if self.free_prior else Q,
            Pattern.of(np.ones(F.shape), F.shape),
        )
        system = System(
            F,
            Q,
            H,
            Diagonal(R) if self.diagonal else R,
            start,
            prior,
            pattern,
            (False,) * self.states,
            False,
            shared=self.same_rows and len(y) > 1,
        )
        seen, rest = centred, jnp.zeros((), y.dtype)
        if self.whole_rows:
            system, seen, rest = collapsed_rows(system, centred)
            observed = observed[..., : seen.shape[-1]]

        def of_sequence(
            system: System, observed: Bool[Array, "T m"], seen: Array, centred: Array, u: Array
        ) -> Any:
            active, pushes = until_last(observed), u @ B.T
            found = smoothed_statistics(replace(system, c=PerStep(pushes)), seen, observed, active)
            x, p, cov, steps = found.mean[1:], found.mean[:-1], found.cov, active.astype(y.dtype)
            covs = cov[1:], found.lag_one_cov, cov[:-1]
            moves = transition_products(steps, x - p @ F.T - pushes, jnp.hstack([p, u]), F, covs)
            if self.whole_rows:
                steps = observed[:, 0].astype(y.dtype)
                P = summed(steps, cov[1:])
                noise, covs = centred - x @ H.T, (H @ P @ H.T, -H @ P, P)
            else:
                noise, covs = (
                    found.observation_noise.mean,
                    (found.observation_noise.cov, found.noise_state_cov, cov[1:]),
                )
                covs = jax.tree.map(lambda rows: summed(steps, rows), covs)
            errors = Products.of(steps, noise, jnp.hstack([x, u]), covs)
            first = Products.of(
                u[0, :1], p[:1] - start, u[:1, :1], (cov[0], cov[0][:, :0], cov[0][:0, :0])
            )
            return found.log_likelihood, (moves, errors, first)

        if len(y) == 1:
            value, sums = of_sequence(system, observed[0], seen[0], centred[0], u[0])
            return value + rest, sums
        shared = self.same_rows
        each = jax.vmap(
            lambda *x: of_sequence(system, *x) if shared else vectorised(of_sequence, system, *x),
            (None if shared else 0, 0, 0, 0),
        )
        value, sums = jax.tree.map(
            lambda x: x.sum(0), each(observed[0] if shared else observed, seen, centred, u)
        )
        return value + rest, sums


def _coefficient_names(equation: str) -> tuple[str, ...]:
    return equation, f"{equation}_offset", f"{equation}_inputs"


_REGRESSIONS = *map(_coefficient_names, _EQUATIONS), ("initial_mean",)


def _joined(params: Params, names: tuple[str, ...]) -> Float[Array, "n k"]:
    return jnp.column_stack([params[name] for name in names if name in params])


def _affine(offset: Array, matrix: Array, u: Array) -> Array:
    return offset + (matrix * jnp.ravel(u)).sum(1)
