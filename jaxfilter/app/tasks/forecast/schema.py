"""The keys and flags of ``forecast``."""

from typing import Annotated, Literal

from pydantic import Field

from jaxfilter.app.config.schema import (
    MAX_FORECAST_STEPS,
    Coverage,
    Orders,
    TableConfig,
    orders_up_to,
)

MAX_ORDER = 24


class ForecastConfig(TableConfig):
    """Fit related series together, fill their gaps and forecast them.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    ar: Annotated[Orders, orders_up_to(MAX_ORDER)] = Field(
        default="auto",
        title="ORDER",
        description="Number of lagged values, or a list such as 1,2,4 to choose from by AIC; "
        "auto is 1,2.",
    )
    ma: Annotated[Orders, orders_up_to(MAX_ORDER)] = Field(
        default=0, title="ORDER", description="Number of lagged shocks, or a list; auto is 0,1."
    )
    forecast: int = Field(
        default=8, ge=0, le=MAX_FORECAST_STEPS, title="STEPS", description="Rows to forecast."
    )
    log: list[str] = Field(
        default=[], title="COLUMN", description="Model this column's logarithm; may be repeated."
    )
    difference: list[str] = Field(
        default=[],
        title="COLUMN",
        description="Model this column's changes, as it has a trend; may be repeated.",
    )
    withhold: list[str] = Field(
        default=[],
        title="COLUMN:ROWS",
        description="Hide this column's last rows, to see how well they are estimated.",
    )
    forgetting: float = Field(
        default=1.0, gt=0, le=1, description="Discount of earlier rows in the coefficient paths."
    )
    estimator: Literal["prediction_error", "paper", "refined", "triangular"] = Field(
        default="prediction_error",
        description="For the coefficient paths. The last three are Cipra and Motyková's.",
    )
    coverage: Coverage = 0.95
