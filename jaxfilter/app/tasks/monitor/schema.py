"""The keys and flags of ``monitor``."""

from typing import Literal

from pydantic import Field

from jaxfilter.app.config.schema import TableConfig


class MonitorConfig(TableConfig):
    """Raise an alarm on each change of level or slope, and flag outliers.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set. With -, each line
    of standard input is VALUE or TIME,VALUE, and each event is printed at once as JSON.
    """

    quiet_rows: float = Field(
        default=5000,
        ge=500,
        le=1e9,
        description="Expect at least this many quiet rows for each false alarm.",
    )
    method: Literal["robust", "daumer"] = Field(
        default="robust", description="daumer is the method of Daumer, Falk and Beyer's paper."
    )
    season: int | None = Field(
        default=None,
        ge=2,
        le=100_000,
        title="ROWS",
        description="Rows in a cycle that is no change.",
    )
    window: int | None = Field(
        default=None,
        ge=2,
        le=1000,
        title="ROWS",
        description="With daumer, how old a change may be.",
    )
    state: str | None = Field(
        default=None,
        min_length=1,
        title="FILE",
        description="With -, resume from this file if it exists, and keep it up to date.",
    )
