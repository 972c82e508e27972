"""The keys and flags of ``backtest``."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from jaxfilter.app.config.schema import MAX_FORECAST_STEPS
from jaxfilter.app.tasks.auto.schema import PanelConfig
from jaxfilter.app.tasks.decompose.schema import MAX_TREND_ORDER


def _parse_orders(value: Any) -> list[int] | None:
    if value is None:
        return None
    words = [str(x).strip() for x in (value if isinstance(value, list) else str(value).split(","))]
    if len(words) not in (3, 6) or not all(x.isdecimal() and len(x) < 4 for x in words):
        raise ValueError("should be p,d,q or p,d,q,P,D,Q")
    return list(map(int, words))


class BacktestConfig(PanelConfig):
    """Forecast each series from origins in its past, and score that beside a naive forecast.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set. The model is that
    of the command auto, unless --trend or --arima names another.
    """

    horizon: int = Field(
        default=12, ge=1, le=MAX_FORECAST_STEPS, title="STEPS", description="Rows in each forecast."
    )
    origins: int = Field(default=10, ge=1, description="Forecasts to make of each series.")
    step: int = Field(default=1, ge=1, title="ROWS", description="Rows between two origins.")
    trend: int | None = Field(
        default=None,
        ge=0,
        le=MAX_TREND_ORDER,
        title="ORDER",
        description="Test a trend of this order plus the seasons.",
    )
    arima: Annotated[list[int] | None, BeforeValidator(_parse_orders)] = Field(
        default=None, title="ORDERS", description="Test an ARIMA model: p,d,q or p,d,q,P,D,Q."
    )

    @model_validator(mode="after")
    def _refuse_clashes(self) -> Self:
        if self.trend is not None and self.arima:
            raise ValueError("--trend and --arima name two models; leave one out.")
        return self
