"""The keys and flags of ``decompose``."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jaxfilter.app.config.schema import (
    REPEATABLE,
    Coverage,
    ForecastSteps,
    Orders,
    TableConfig,
    orders_up_to,
)
from jaxfilter.app.methods import MAX_PARTICLES

MAX_TREND_ORDER = 3
MAX_AR_ORDER = 24
MAX_SEASONS = 6
LINEAR = "linear"


def _parse_period(value: Any) -> int | float | str:
    if value in ("auto", "none"):
        return value
    try:
        period = float(str(value))
    except ValueError:
        period = math.nan
    if period == 0:
        return "none"
    if not 2 <= period < 2**53:
        raise ValueError("should be a period of at least 2 rows, 'auto' or 'none'")
    return int(period) if period.is_integer() else period


def _items(value: Any) -> list[Any]:
    """Those of a list, each of which may be several with commas between."""
    items = value if isinstance(value, list | tuple) else [value]
    return [word.strip() for item in items for word in str(item).split(",")]


def _parse_periods(value: Any) -> Any:
    periods = list(map(_parse_period, _items(value)))
    if len(periods) == 1:
        return periods[0]
    if not 0 < len(set(periods)) == len(periods) <= MAX_SEASONS or {"auto", "none"} & set(periods):
        raise ValueError(f"should be 'auto', 'none' or up to {MAX_SEASONS} different periods")
    return periods


def _parse_harmonics(value: Any) -> Any:
    words = [] if value is None else [word.removesuffix(".0") for word in _items(value)]
    if not all(word.isdecimal() and int(word) > 0 for word in words):
        raise ValueError("should be a whole number above 0, or one for each season")
    return list(map(int, words)) if len(words) > 1 else next(map(int, words), None)


def _parse_trend(value: Any) -> Any:
    words = _items(value)
    if LINEAR not in words:
        return orders_up_to(MAX_TREND_ORDER, f", '{LINEAR}'").func(value)  # type: ignore[call-arg]
    others = [_parse_trend(word) for word in sorted(set(words) - {LINEAR, "auto"})]
    return [*others, LINEAR] if others else LINEAR


def _parse_cycle(value: Any) -> Any:
    periods = [] if value is None else list(map(_parse_period, _items(value)))
    if len(periods) > 2 or {"auto", "none"} & set(periods) or periods != sorted(periods):
        raise ValueError("should be a period of at least 2 rows, or the least and the most")
    return periods or None


def _parse_noise(value: Any) -> str:
    name = str(value).strip().lower()
    if name in ("normal", "cauchy", "laplace"):
        return name
    try:
        freedom = float(name[2:]) if name.startswith("t:") else math.nan
    except ValueError:
        freedom = math.nan
    if not 0.5 <= freedom <= 1000:
        raise ValueError("should be normal, cauchy, laplace or t:DF with DF from 0.5 to 1000")
    return name


Periods = Annotated[
    int | float | list[int | float] | Literal["auto", "none"],
    BeforeValidator(_parse_periods),
    REPEATABLE,
]
Noise = Annotated[str, BeforeValidator(_parse_noise)]
# TOML has dates of its own.
Times = list[Annotated[str, BeforeValidator(str)]]


class DecomposeConfig(TableConfig):
    """Split series into trend, season and noise, and forecast them.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    log: bool = Field(
        default=False, description="Model the logarithm, so that the components multiply."
    )
    trend: Annotated[
        int | list[int | Literal["linear"]] | Literal["auto", "linear"],
        BeforeValidator(_parse_trend),
    ] = Field(
        default="auto",
        title="ORDER",
        description="Order of the trend, 0 to 3, or linear for a level and a slope that each "
        "wander; or a list such as 1,2,linear to choose from by AIC; auto is 1,2.",
    )
    drift: bool = Field(default=False, description="Give the trend's steps a mean.")
    damped: bool = Field(default=False, description="Let the trend's slope die away.")
    seasonal: Periods = Field(
        default="auto",
        title="PERIOD",
        description="Rows in a season, or none; repeat for several; auto takes it from the dates.",
    )
    harmonics: Annotated[int | list[int] | None, BeforeValidator(_parse_harmonics)] = Field(
        default=None,
        title="NUMBER",
        description="Build each season from this many sine waves; or a list such as 3,10.",
    )
    cycle: bool = Field(default=False, description="Add a damped cycle, and estimate its period.")
    cycle_period: Annotated[list[float] | None, BeforeValidator(_parse_cycle)] = Field(
        default=None, title="ROWS", description="Add a cycle of this period, or within LEAST,MOST."
    )
    ar: Annotated[Orders, orders_up_to(MAX_AR_ORDER)] = Field(
        default=0,
        title="ORDER",
        description="Order of an autoregressive component, or a list; auto is 0,1,2.",
    )
    ma: int = Field(
        default=0, ge=0, le=MAX_AR_ORDER, title="ORDER", description="Give it a moving average."
    )
    regressor: list[str] = Field(
        default=[], description="Column that explains the others; repeat for several."
    )
    drifting: list[str] = Field(
        default=[], description="Likewise, with a coefficient that is a random walk."
    )
    pulse: Times = Field(default=[], title="TIME", description="An event in this row alone.")
    step: Times = Field(default=[], title="TIME", description="A lasting change from this row.")
    slope: Times = Field(default=[], title="TIME", description="A change of slope from this row.")
    holidays: str | None = Field(
        default=None,
        title="COUNTRY",
        description="Add the holidays of a code such as US or GB-ENG.",
    )
    trading_days: bool = Field(
        default=False, description="Add the effect of how many of each weekday a month has."
    )
    counts: bool = Field(default=False, description="Take the values as counts.")
    distribution: Literal["poisson", "negative_binomial", "binomial"] = Field(
        default="poisson", description="That of the counts."
    )
    exposure: str | None = Field(
        default=None, title="COLUMN", description="What the counts are out of, or their trials."
    )
    trend_noise: Noise = Field(
        default="normal",
        title="NOISE",
        description="Noise of the trend: normal, cauchy, laplace, or t:DF such as t:4. "
        "A heavy tail allows jumps.",
    )
    seasonal_noise: Noise = Field(
        default="normal", title="NOISE", description="Noise of the season, likewise."
    )
    observation_noise: Noise = Field(
        default="normal",
        title="NOISE",
        description="Noise of the observations, likewise. A heavy tail allows outliers.",
    )
    particles: int = Field(
        default=1000,
        ge=2,
        le=MAX_PARTICLES,
        description="Particles, for heavy tails that a grid cannot hold.",
    )
    seed: int = Field(default=0, ge=0, lt=2**32, description="Seed for the particles.")
    forecast: ForecastSteps = 0
    coverage: Coverage = 0.95
    robust: bool = Field(default=False, description="Give sandwich standard errors too.")
    lags: int | None = Field(default=None, ge=1, description="Lags of the Ljung-Box test.")

    @model_validator(mode="after")
    def _refuse_clashes(self) -> Self:
        if not self.counts and (self.exposure or self.distribution != "poisson"):
            raise ValueError("--exposure and --distribution need --counts.")
        if self.counts and (self.log or self.noises):
            raise ValueError("--counts has its own logarithm and noise; leave out --log and tails.")
        if self.robust and (self.counts or self.noises):
            raise ValueError("--robust needs normal noise; leave out --counts and heavy tails.")
        if self.distribution == "binomial" and self.exposure is None:
            raise ValueError("Binomial counts need their trials; name that column with --exposure.")
        return self

    @property
    def noises(self) -> dict[str, str]:
        """The noises that are not normal, by key."""
        keys = ("trend_noise", "seasonal_noise", "observation_noise")
        return {key: getattr(self, key) for key in keys if getattr(self, key) != "normal"}
