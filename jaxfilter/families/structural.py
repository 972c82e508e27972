"""`jf.Structural`: a series as trend + season + autoregression + regression + noise."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from jaxfilter.core.checks import whole_number
from jaxfilter.core.pytree import replace, static
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.families.additive import Additive, Component, Prior
from jaxfilter.families.components.regression import Regression
from jaxfilter.families.components.seasonal import Seasonal
from jaxfilter.families.components.stationary import ARMA
from jaxfilter.families.components.trend import Trend
from jaxfilter.families.options import (
    MOST_LAGS,
    MOST_STATES,
    WithRegressors,
    read_prior,
    read_regressors,
    read_season,
)

_NOISES = {
    "trend_var": "trend_noise",
    "seasonal_var": "seasonal_noise",
    "noise_var": "observation_noise",
}


class Structural(WithRegressors, Additive):
    """The parameters are `noise_var`, and `trend_var`, `seasonal_var`, `ar_var` and `ar` as needed.

    It is short for `Trend(trend) + Seasonal(seasonal) + ARMA(ar) + Regression(regressors)`, from
    `jaxfilter.components`.

    Args:
        trend: k, from 1 to 3: the k-th difference of the trend is white noise. 0 for no trend.
        seasonal: The period in time steps. Over a whole period, the season sums to white noise.
        ar: The order of a stationary autoregressive component.
        harmonics: Model the season by this many sinusoids. That suits long periods, and is the
            default, with up to 6, for a period that is not whole.
        regressors: A (T, k) array, or columns by name. Forecasts need their future time steps too.
        trend_noise, seasonal_noise, observation_noise: A standard distribution such as
            `jf.dist.Cauchy()`, in place of the normal. The variance is then the squared scale.
        initial_mean, initial_cov: A proper prior for all the states, in place of the diffuse
            one, as `jf.Particle` and `jf.Extended` need. One number serves for every state.

    Example:
        >>> list(jf.Structural(trend=2, seasonal=12).parameters(1))
        ['trend_var', 'seasonal_var', 'noise_var']
    """

    centres: ClassVar[bool] = False

    trend: int = static()
    seasonal: float | None = static()
    ar: int = static()
    harmonics: int | None = static()
    regressors: Float[Array, "T k"] | None
    regressor_names: tuple[str, ...] = static()
    noises: dict[str, Distribution]  # by the name of their variance, where not normal
    prior: Prior | None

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
        initial_mean: Any = None,
        initial_cov: Any = None,
    ) -> None:
        self._set(trend=whole_number("trend", trend, 0, 3), ar=whole_number("ar", ar, 0, MOST_LAGS))
        self._set(**read_season(seasonal, harmonics), **read_regressors(regressors))
        given = dict(zip(_NOISES, (trend_noise, seasonal_noise, observation_noise), strict=True))
        present = {"trend_var": self.trend, "seasonal_var": self.seasonal, "noise_var": True}
        self._set(noises={})
        for name, law in given.items():
            if law is not None and not present[name]:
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
        self._set(prior=read_prior(initial_mean, initial_cov, self.state_size))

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
        """That of the models that it builds."""
        season = int(self.seasonal or 1) - 1
        if self.harmonics:
            season = 2 * self.harmonics - (2 * self.harmonics == self.seasonal)
        return self.trend + season + self.ar + len(self.regressor_names)

    @property
    def components(self) -> tuple[Component, ...]:
        trend, season = (self.noises.get(name) for name in ("trend_var", "seasonal_var"))
        parts = (
            self.trend and Trend(self.trend, noise=trend),
            self.seasonal and Seasonal(self.seasonal, self.harmonics, noise=season),
            self.ar and ARMA(self.ar),
            self.regressors is not None and self._regression,
        )
        return tuple(part for part in parts if isinstance(part, Component))

    @property
    def _regression(self) -> Regression:
        return replace(Regression(self.regressors, self.regressor_names), row_index=self.row_index)

    @property
    def laws(self) -> dict[str, Distribution]:
        return self.noises

    @property
    def proper_prior(self) -> Prior | None:
        return self.prior
