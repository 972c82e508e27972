"""The model that `jf.MarkovSwitching` builds (Hamilton 1989)."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.pytree import cast, static
from jaxfilter.core.results import Simulation
from jaxfilter.core.types import Data, Observation, Time
from jaxfilter.gaussian import mixtures
from jaxfilter.models.regimes.hmm import Discrete


class Lags(NamedTuple):
    """For each history, the last p + 1 deviations from the level. One that was seen is exact."""

    mean: Float[Array, "S p+1"]
    cov: Float[Array, "S p+1 p+1"]
    # The newest as it was predicted, and how many values in a row have been seen.
    predicted: Float[Array, "2 S"]
    run: Int[Array, ""]


class SwitchingAutoregression(Discrete):
    """z[t] = y[t] - level[t, k[t]] is an AR(p), with the coefficients and the variance of k[t].

    A time step counts in the likelihood only if the p before it were observed.
    """

    levels: Float[Array, "*T K"]
    ar: Float[Array, "K p"]
    noise_var: Float[Array, " K"]
    depth: int = static()  # how many regimes a density depends on

    @property
    def observation_size(self) -> int:
        return 1

    @property
    def histories(self) -> int:
        return self.regimes**self.depth

    @property
    def rows(self) -> int | None:
        return len(self.levels) if self.levels.ndim == 2 else super().rows

    def as_state_space(self, dtype: Any) -> Any:
        raise TypeError("a switching autoregression has its own exact filter; leave out method")

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & jnp.all(self.noise_var > 0)

    def counted(self, y: Float[Array, "*N T 1"]) -> Bool[Array, "*N T 1"]:
        """The values that count in the likelihood."""
        order, rows = self.ar.shape[-1], y.shape[-2]
        seen = jnp.pad(~jnp.isnan(y), [(0, 0)] * (y.ndim - 2) + [(order, 0), (0, 0)])
        return functools.reduce(
            jnp.logical_and, (seen[..., lag : lag + rows, :] for lag in range(order + 1))
        )

    def log_densities(self, y: Data) -> Float[Array, "T S"]:
        levels, ar, variances = cast((self.levels, self.ar, self.noise_var), y.dtype)
        (regimes, order), seen = ar.shape, ~jnp.isnan(y)
        z = jnp.where(seen, y, 0) - (levels[: len(y)] if levels.ndim == 2 else levels)
        errors = z[..., None]
        for lag in range(1, order + 1):
            past = jnp.pad(z, ((lag, 0), (0, 0)))[: len(y)]
            past = past if self.depth > 1 else past[:, :1]
            terms = ar[:, lag - 1, None, None] * past[:, None, None]
            errors = (errors[..., None] - terms).reshape(len(y), regimes, -1)
        logs = _log_normal(errors, variances[:, None]).reshape(len(y), -1)
        return jnp.where(self.counted(y), logs, 0)

    def first_memory(self, dtype: Any) -> Lags:
        size, width = self.histories, self.ar.shape[1] + 1
        shapes = (size, width), (size, width, width), (2, size)
        return Lags(*(jnp.zeros(shape, dtype) for shape in shapes), jnp.int32(0))  # type: ignore[call-arg]

    def observed(self, memory: Lags, sources: Array, y: Observation, t: Time) -> tuple[Lags, Array]:
        level, ar, variances = self._by_history(t, y.dtype)
        order, seen = ar.shape[1], ~jnp.isnan(y[0])
        earlier = np.arange(sources.size).reshape(sources.shape) % len(sources)
        mean, cov = jax.vmap(mixtures.merge)(memory.mean[earlier], memory.cov[earlier], sources)
        shift = jnp.broadcast_to(
            jnp.eye(order, order + 1, dtype=y.dtype), (len(ar), order, order + 1)
        )
        F = jnp.concatenate([jnp.pad(ar, ((0, 0), (0, 1)))[:, None], shift], 1)
        mean, cov = (F @ mean[..., None])[..., 0], (F @ cov @ F.mT).at[:, 0, 0].add(variances)
        predicted, z = jnp.stack([mean[:, 0], cov[:, 0, 0]]), jnp.where(seen, y[0], 0) - level
        logs = jnp.where(seen & (memory.run >= order), _log_normal(z - mean[:, 0], variances), 0)
        is_known = seen & (np.arange(order + 1) == 0)
        mean, cov = jnp.where(is_known, z[:, None], mean), cov * ~is_known * ~is_known[:, None]
        return Lags(
            mean, cov, predicted, jnp.where(seen, jnp.minimum(memory.run, order) + 1, 0)
        ), logs

    def predicted(
        self, memory: Lags, weights: Array, t: Time, levels: tuple[float, ...]
    ) -> tuple[Any, ...]:
        means = self._by_history(t, weights.dtype)[0] + memory.predicted[0]
        return mixtures.summary(means[:, None], memory.predicted[1][:, None, None], weights, levels)

    def simulate(self, steps: int, key: PRNGKeyArray) -> Simulation:
        """The deviations before the first time step are 0."""

        def step(lags: Array, row: tuple[Array, Array], _: Time) -> tuple[Array, Array]:
            z = ar[row[0]] @ lags + jnp.sqrt(variances[row[0]]) * row[1]
            return jnp.append(z, lags)[:-1], z

        levels, ar, variances = cast((self.levels, self.ar, self.noise_var), self.dtype)
        moving, reading = jax.random.split(key)
        regimes = self._draw_regimes(steps, moving)[1:]
        noise = jax.random.normal(reading, (steps,), ar.dtype)
        z = loops.scan(step, 0 * ar[0], loops.PerStep((regimes, noise)), steps)[1]
        y = z + (levels[np.arange(steps), regimes] if levels.ndim == 2 else levels[regimes])
        return Simulation(regimes[:, None].astype(y.dtype), y[:, None], regimes)

    def _by_history(self, t: Time, dtype: Any) -> tuple[Array, ...]:
        levels, *rest = cast((self.levels, self.ar, self.noise_var), dtype)
        arrays = levels[t] if levels.ndim == 2 else levels, *rest
        return tuple(jnp.repeat(x, self.histories // self.regimes, 0) for x in arrays)


def _log_normal(errors: Array, variances: Array) -> Array:
    return -((errors * lax.rsqrt(variances)) ** 2 + jnp.log(2 * math.pi * variances)) / 2
