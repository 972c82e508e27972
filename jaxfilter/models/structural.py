"""`jf.Structural`: a series as trend + season + autoregression + regression + noise."""

import functools
import itertools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core.checks import is_traced, whole_number
from jaxfilter.core.linalg import stationary_moments
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.sharing import until_last
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.models import components
from jaxfilter.models.components import Block
from jaxfilter.models.constraints import Parameter, positive, stationary
from jaxfilter.models.family import Family, Params
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.non_gaussian import LinearNonGaussian
from jaxfilter.models.structural_options import read_regressors, read_season

MOST_STATES = 2000
MOST_AR = 50
_NOISES = {
    "trend_var": "trend_noise",
    "seasonal_var": "seasonal_noise",
    "noise_var": "observation_noise",
}


class Structural(Family):
    """The parameters are `noise_var`, and `trend_var`, `seasonal_var`, `ar_var` and `ar` as needed.

    Trend, season and regression coefficients start diffuse, and the AR part stationary.

    Args:
        trend: k, from 1 to 3: the k-th difference of the trend is white noise. 0 for no trend.
        seasonal: The period in rows. Over a whole period, the season sums to white noise.
        ar: The order of a stationary autoregressive component.
        harmonics: Model the season by this many sinusoids. That suits long periods, and is the
            default, with up to 6, for a period that is not whole.
        regressors: A (T, k) array, or columns by name. Forecasts need their future rows too.
        trend_noise, seasonal_noise, observation_noise: A standard distribution such as
            `jf.dist.Cauchy()`, in place of the normal. The variance is then the squared scale.
    """

    trend: int = static()
    seasonal: float | None = static()
    ar: int = static()
    harmonics: int | None = static()
    regressors: Float[Array, "T k"] | None
    regressor_names: tuple[str, ...] = static()
    noises: dict[str, Distribution]  # by the name of their variance, where not normal

    def __init__(
        self,
        trend: int = 1,
        seasonal: float | None = None,
        ar: int = 0,
        *,
        harmonics: int | None = None,
        regressors: Any = None,
        trend_noise: Any = None,
        seasonal_noise: Any = None,
        observation_noise: Any = None,
    ) -> None:
        self._set(trend=whole_number("trend", trend, 0, 3), ar=whole_number("ar", ar, 0, MOST_AR))
        self._set(**read_season(seasonal, harmonics), **read_regressors(regressors))
        given = dict(zip(_NOISES, (trend_noise, seasonal_noise, observation_noise), strict=True))
        self._set(noises={})
        for name, law in given.items():
            if law is not None and name not in self._parameters(1):
                raise ValueError(f"{_NOISES[name]} is given, but the model has no such component")
            if law is not None:
                self.noises[name] = as_distribution(_NOISES[name], law)
        if not self.state_size:
            raise ValueError("a Structural model needs a trend, a season, an AR part or regressors")
        if self.state_size > MOST_STATES:
            raise ValueError(
                f"this model has {self.state_size:,} states, and the limit is {MOST_STATES:,}; "
                "for a long period, pass harmonics="
            )

    def __repr__(self) -> str:
        names = "seasonal", "ar", "harmonics"
        shown = [f"{name}={getattr(self, name):g}" for name in names if getattr(self, name)]
        shown += [f"regressors={list(self.regressor_names)}"] if self.regressor_names else []
        shown += [
            f"{_NOISES[n]}={type(self.noises[n]).__name__}" for n in _NOISES if n in self.noises
        ]
        return f"Structural({', '.join([f'trend={self.trend}', *shown])})"

    @property
    def state_size(self) -> int:
        season = int(self.seasonal or 1) - 1
        if self.harmonics:
            season = 2 * self.harmonics - (2 * self.harmonics == self.seasonal)
        return self.trend + season + self.ar + len(self.regressor_names)

    def build(self, params: Params) -> LinearGaussian | LinearNonGaussian:
        params, blocks, places = self._read(params), self._blocks(), self._places()
        size, dtype = self.state_size, params["noise_var"].dtype
        xp: Any = jnp if is_traced(params) else np
        pattern = components.block_diagonal(*(block.transition for block in blocks.values()))
        F, diffuse = pattern.astype(dtype), np.ones(size, bool)
        prior: Any = np.zeros((size, size), dtype)
        G = components.block_diagonal(*(block.loading for block in blocks.values())).astype(dtype)
        names = [f"{name}_var" for name, block in blocks.items() for _ in block.loading.T]
        variances = xp.stack([params[name] for name in names]) if names else np.zeros(1, dtype)
        if self.ar:
            at = places["ar"]
            F, diffuse[at] = jnp.asarray(F).at[at.start, at].set(params["ar"]), False
            noise = jnp.zeros_like(F[at, at]).at[0, 0].set(params["ar_var"])
            cov = stationary_moments(F[at, at], jnp.zeros(self.ar, dtype), noise)[1]
            if not is_traced(cov) and np.isnan(cov).any():
                raise ValueError(f"ar must be stationary; got {params['ar']}")
            prior = jnp.asarray(prior).at[at, at].set(cov)
        signal = self._readout(dtype)["signal"]
        model = LinearGaussian(
            transition=F,
            transition_cov=xp.diag(variances),
            noise_loading=G if names else np.zeros((size, 1), dtype),
            observation=signal[..., None, :],
            observation_cov=params["noise_var"],
            initial_cov=prior,
            diffuse=diffuse,
        )
        model = model._knowing(
            transition=pattern != 0,
            transition_cov=np.eye(len(variances), dtype=bool),
        )
        if not self.noises:
            return model
        return LinearNonGaussian(
            model,
            transition_noise=[self.noises.get(name) for name in names] or None,
            observation_noise=self.noises.get("noise_var"),
        )

    def _gaussian(self) -> "Structural":
        return replace(self, noises={}) if self.noises else self

    def _from_gaussian(self, starts: Params) -> Params:
        """A heavy tail takes up the jumps that inflate a Gaussian variance."""
        shrink = {name: 2 if name == "noise_var" else 100 for name in self.noises}
        return starts | {name: starts[name] / factor for name, factor in shrink.items()}

    def _blocks(self) -> dict[str, Block]:
        blocks = {"trend": components.trend(self.trend)} if self.trend else {}
        if self.seasonal and self.harmonics:
            blocks["seasonal"] = components.harmonic_season(self.seasonal, self.harmonics)
        elif self.seasonal:
            blocks["seasonal"] = components.dummy_season(int(self.seasonal))
        if self.ar:
            blocks["ar"] = components.companion(np.ones(self.ar))
        if self.regressor_names:
            blocks["regression"] = components.coefficients(len(self.regressor_names))
        return blocks

    def _places(self) -> dict[str, slice]:
        blocks = self._blocks()
        edges = itertools.accumulate((block.size for block in blocks.values()), initial=0)
        return dict(zip(blocks, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))

    def _readout(self, dtype: Any) -> dict[str, Float[Array, "*T d"]]:
        """The weights that give each component from the state, and their sum as "signal"."""
        rows: dict[str, Any] = {}
        for (name, block), at in zip(self._blocks().items(), self._places().values(), strict=True):
            rows[name] = np.zeros(self.state_size, dtype)
            rows[name][at] = block.observation
        if self.regressors is not None:
            xp: Any = jnp if is_traced(self.regressors) else np
            before = self.state_size - len(self.regressor_names)
            rows["regression"] = xp.pad(self.regressors.astype(dtype), ((0, 0), (before, 0)))
        return rows | {"signal": functools.reduce(operator.add, rows.values())}

    def _parameters(self, series: int) -> dict[str, Parameter]:
        if series != 1:
            raise ValueError(
                f"y must be one series for a Structural model; got {series} columns. "
                "For many, use jf.batch over y.T"
            )
        present = {"trend": self.trend, "seasonal": self.seasonal, "ar": self.ar, "noise": True}
        parameters = {f"{name}_var": positive(1.0) for name, has in present.items() if has}
        return parameters | ({"ar": stationary(np.zeros(self.ar))} if self.ar else {})

    def _candidates(self, y: Float[Array, "T 1"]) -> tuple[Params, tuple[str, ...]]:
        """Optima differ in how stiff the trend is, and in whether the AR part is a cycle."""
        simple = self.trend == 1 and not self.seasonal and not self.ar
        trends = np.linspace(0, 1, 6).reshape(1 if simple else 3, -1)
        shapes = [np.eye(1, self.ar)[0] * 0.7]
        if self.ar > 1:
            shapes.append(np.pad([1.5, -0.7], (0, self.ar - 2)))
        seasons = [1e-5, 1e-3, 1e-1] if self.harmonics else [1e-3, 3e-2, 1.0]
        groups = [
            [
                {"trend_var": t, "seasonal_var": s, "ar_var": a, "ar": shape, "noise_var": 1.0}
                for t in group
                for s in (seasons if self.seasonal else [0])
                for a in ([0.1, 1.0, 10.0] if self.ar else [0])
            ]
            for group in (trends if self.trend else [[0]])
            for shape in shapes
        ]
        grid: Params = {
            name: np.array([[member[name] for member in group] for group in groups], y.dtype)
            for name in self._parameters(1)
        }
        if self.trend:
            # A trend of order k averages about b rows when its variance is b^-2k of the noise's.
            widest = jnp.maximum(until_last(~jnp.isnan(y)).sum().astype(y.dtype) / 5, 3)
            grid["trend_var"] = (0.4 * (widest / 0.4) ** grid["trend_var"]) ** (-2 * self.trend)
        return grid, tuple(name for name in grid if name.endswith("_var"))
