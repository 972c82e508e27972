"""The keys and flags of ``volatility``."""

from typing import Literal

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, ForecastSteps, TableConfig


class VolatilityConfig(TableConfig):
    """Estimate the changing volatility of prices or returns.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    values: Literal["prices", "returns"] = Field(
        default="prices",
        description="What the columns hold. Prices become 100 x mean-corrected log returns.",
    )
    errors: Literal["normal", "t"] = Field(
        default="normal", description="With t, the degrees of freedom are estimated too."
    )
    leverage: bool = Field(default=False, description="Let a return move the next volatility.")
    forecast: ForecastSteps = 0
    coverage: Coverage = 0.95
