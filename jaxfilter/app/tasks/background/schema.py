"""The keys and flags of ``background``."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from jaxfilter.app.config.schema import Coverage, TableConfig


def _split_at_commas(items: Any) -> Any:
    items = items if isinstance(items, list | tuple) else [items]
    return [
        part for item in items for part in (item.split(",") if isinstance(item, str) else [item])
    ]


_Commas = BeforeValidator(_split_at_commas)
_Order = Annotated[
    Literal[1, 2, "auto"], BeforeValidator(lambda x: int(x) if x in ("1", "2") else x)
]


class BackgroundConfig(TableConfig):
    """Remove a periodic background, such as a spinning detector's, from every channel.

    FILE is a CSV, TSV, Excel or Parquet file with a column for each channel, or with --pattern a
    raw record with a column for each detector.
    """

    dt: float | None = Field(
        default=None, gt=0, description="Time between a channel's values. Default: from the times."
    )
    period: float | None = Field(
        default=None, description="A guess at the period, within 30%, in the units of dt."
    )
    shape: Annotated[list[Literal["cos", "cos2", "wave", "piecewise"]], _Commas] = Field(
        default=["cos", "cos2"],
        min_length=1,
        max_length=4,
        title="NAMES",
        description="Shapes to choose from by AIC: the half-waves cos and cos2, a whole wave, or "
        "piecewise, which is estimated.",
    )
    intensity_order: _Order = Field(
        default=1, title="1|2|auto", description="Order of the intensity."
    )
    trend_order: _Order = Field(default=1, title="1|2|auto", description="Order of the trend.")
    noise: Literal["auto", "constant"] = Field(
        default="auto", description="auto lets the noise grow with the level, if ABIC favours that."
    )
    burn_in: int = Field(default=16, ge=4, description="First rows to leave out of ABIC.")
    pattern: Annotated[list[Annotated[int, Field(ge=0, lt=10**6)]], _Commas] = Field(
        default=[], title="STEPS", description="Energy step of each row in a scan, such as 0,2,4,2."
    )
    spin_period: float | None = Field(
        default=None, gt=0, description="Time of one turn. It gives a guess at the period."
    )
    sides: Annotated[list[Annotated[int, Field(ge=0, le=1)]], _Commas] = Field(
        default=[], title="SIDES", description="0 or 1 for each detector; 1 looks the opposite way."
    )
    coverage: Coverage = 0.95
