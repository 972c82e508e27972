"""The keys and flags of ``regimes``."""

from typing import Annotated, Literal

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, ForecastSteps, Orders, TableConfig, orders_up_to

MAX_REGIMES = 8


class RegimesConfig(TableConfig):
    """Find the regimes of each series, such as recessions or calm and stormy markets.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set. A series must be
    stationary within a regime, as growth rates and returns are.
    """

    regimes: Annotated[Orders, orders_up_to(MAX_REGIMES)] = Field(
        default=2,
        title="COUNT",
        description="Number of regimes, or a list such as 2,3 to choose from by BIC; "
        "auto is 1,2,3,4.",
    )
    ar: int = Field(default=0, ge=0, title="ORDER", description="Number of lagged values.")
    switching: list[Literal["mean", "variance", "regressors", "ar"]] = Field(
        default=["mean", "variance"],
        title="PART",
        description="What switches: mean, variance, regressors or ar; may be repeated.",
    )
    regressor: list[str] = Field(
        default=[], title="COLUMN", description="Column to regress on; may be repeated."
    )
    growth: bool = Field(
        default=False, description="Model 100 times the change in the logarithm of each series."
    )
    forecast: ForecastSteps = 0
    coverage: Coverage = 0.95
