"""The keys and flags of ``auto``, some of which ``backtest`` shares."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from jaxfilter.app.config.schema import MAX_FORECAST_STEPS, Coverage, TableConfig
from jaxfilter.app.tasks.decompose.schema import Periods


class PanelConfig(TableConfig):
    seasonal: Periods = Field(
        default="auto",
        title="PERIOD",
        description="Rows in a season, or none; repeat for several; auto finds them.",
    )
    transform: Literal["auto", "log", "none"] = Field(
        default="auto", description="Whether to model the logarithm."
    )
    regressor: list[str] = Field(
        default=[], description="Column that explains the others; repeat for several."
    )
    coverage: Coverage = 0.95

    @model_validator(mode="before")
    @classmethod
    def _one_is_no_season(cls, values: Any) -> Any:
        is_one = str(values.get("seasonal")) in ("1", "[1]", "('1',)")
        return values | {"seasonal": "none"} if is_one else values

    @property
    def log(self) -> bool | None:
        return None if self.transform == "auto" else self.transform == "log"


class AutoConfig(PanelConfig):
    """Forecast each series, with its seasons, transform and models chosen for it.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    path_keys = ("file", "fit")

    forecast: int = Field(
        default=12, ge=1, le=MAX_FORECAST_STEPS, title="STEPS", description="Rows to forecast."
    )
    save_fit: bool = Field(default=False, description="Also write fit.json, for --fit or jf.load.")
    fit: str | None = Field(
        default=None,
        min_length=1,
        title="PATH",
        description="Add the rows of FILE to this saved fit, and forecast with no new fit.",
    )

    @model_validator(mode="after")
    def _refuse_clashes(self) -> Self:
        if self.fit and (self.seasonal, self.transform) != ("auto", "auto"):
            raise ValueError(
                "A saved fit has its own seasons and transform; leave those flags out."
            )
        return self
