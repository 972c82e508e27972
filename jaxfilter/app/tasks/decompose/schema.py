"""The keys and flags of ``decompose``."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from jaxfilter.app.config.schema import Coverage, ForecastSteps, Orders, TableConfig, orders_up_to
from jaxfilter.app.methods import MAX_PARTICLES

MAX_TREND_ORDER = 3
MAX_AR_ORDER = 24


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


Noise = Annotated[str, BeforeValidator(_parse_noise)]


class DecomposeConfig(TableConfig):
    """Split series into trend, season and noise, and forecast them.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    trend: Annotated[Orders, orders_up_to(MAX_TREND_ORDER)] = Field(
        default="auto",
        title="ORDER",
        description="Order of the trend, 0 to 3, or a list such as 1,2,3 to choose from by AIC; "
        "auto is 1,2.",
    )
    seasonal: Annotated[int | float | Literal["auto", "none"], BeforeValidator(_parse_period)] = (
        Field(
            default="auto",
            title="PERIOD",
            description="Rows in a season, or none; auto takes it from the dates.",
        )
    )
    harmonics: int | None = Field(
        default=None, ge=1, description="Build the season from this many sine waves."
    )
    ar: Annotated[Orders, orders_up_to(MAX_AR_ORDER)] = Field(
        default=0,
        title="ORDER",
        description="Order of an autoregressive component, or a list; auto is 0,1,2.",
    )
    regressor: list[str] = Field(
        default=[], description="Column that explains the others; repeat for several."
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

    @property
    def noises(self) -> dict[str, str]:
        """The noises that are not normal, by key."""
        keys = ("trend_noise", "seasonal_noise", "observation_noise")
        return {key: getattr(self, key) for key in keys if getattr(self, key) != "normal"}
