"""The keys and flags of ``variance``."""

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, TableConfig


class VarianceConfig(TableConfig):
    """Smooth the changing variance of each column, such as a seismogram's.

    FILE is a CSV, TSV, Excel or Parquet file, or the name of a bundled data set.
    """

    differences: int = Field(
        default=0,
        ge=0,
        le=2,
        description="How often to difference first; the mean is then removed.",
    )
    order: int = Field(default=1, ge=1, le=2, description="Order of the log variance's trend.")
    coverage: Coverage = 0.95
