"""The keys and flags of ``nowcast``."""

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, TableConfig


class NowcastConfig(TableConfig):
    """Estimate a late series from many timely ones, by a dynamic factor model.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set. A column with a
    value in every third month is quarterly. The series must be stationary, as growth rates are.
    """

    path_keys = "file", "earlier"

    target: str | None = Field(
        default=None,
        title="COLUMN",
        description="Column to estimate. Default: the first quarterly one, or else the first.",
    )
    at: str | None = Field(
        default=None,
        title="PERIOD",
        description="When, as 2016-09 or 2016Q3. Default: the first after the target's last value.",
    )
    earlier: str | None = Field(
        default=None, title="FILE", description="An earlier vintage, to give the news since then."
    )
    factors: int = Field(default=1, ge=0, description="Factors that all the series load on.")
    lags: int = Field(default=1, ge=1, description="Order of the factors' VAR.")
    block: list[str] = Field(
        default=[],
        title="NAME=COLUMN,...",
        description="One more factor, for these columns alone; may be repeated.",
    )
    growth: list[str] = Field(
        default=[],
        title="COLUMN",
        description="Model 100 times the change in this column's logarithm; may be repeated. "
        "'all' is every column not named by --difference or --level.",
    )
    difference: list[str] = Field(
        default=[], title="COLUMN", description="Model this column's changes; may be repeated."
    )
    level: list[str] = Field(
        default=[], title="COLUMN", description="Leave this column out of '--growth all'."
    )
    coverage: Coverage = 0.95
