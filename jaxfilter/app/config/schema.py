"""What every task's config holds. This module must stay quick to import."""

import inspect
from typing import Annotated, Any, ClassVar, Literal, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from jaxfilter.app.tables.options import ReadOptions

FORMAT_VERSION = 1
MAX_FORECAST_STEPS = 100_000

# Marks a key that takes one value or several, whose flag may therefore be repeated.
REPEATABLE = "repeatable"

Coverage = Annotated[float, Field(gt=0, lt=1, description="Probability inside each band.")]
ForecastSteps = Annotated[
    int, Field(ge=0, le=MAX_FORECAST_STEPS, title="STEPS", description="Rows to forecast.")
]


Orders = int | list[int] | Literal["auto"]


def orders_up_to(highest: int, others: str = "") -> BeforeValidator:
    allowed = {str(order): order for order in range(highest + 1)}

    def parse(value: Any) -> Orders:
        if value == "auto":
            return "auto"
        items = value if isinstance(value, list) else str(value).split(",")
        words = [str(item).strip() for item in items]
        if not words or any(word not in allowed for word in words):
            raise ValueError(
                f"should be an order from 0 to {highest}{others}, a list of them, or 'auto'"
            )
        orders = sorted({allowed[word] for word in words})
        return orders if len(orders) > 1 else orders[0]

    return BeforeValidator(parse)


def listed_orders(orders: Orders, auto: list[int]) -> list[int]:
    if orders == "auto":
        return auto
    return [orders] if isinstance(orders, int) else orders


class TaskConfig(BaseModel):
    """The base of all configs. A field with a description is also a flag of the same name."""

    # Flags and --set give text, so text is converted to numbers; a column may be called 2020.
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )
    # The keys that name a file to read.
    path_keys: ClassVar[tuple[str, ...]] = ()
    # The keys that name a function, which may be in a file: "file.py:function".
    function_keys: ClassVar[tuple[str, ...]] = ()
    # The keys that hold tables of methods, whose `name` may be such a function.
    method_keys: ClassVar[tuple[str, ...]] = ()

    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    task: str
    precision: Literal["float64", "float32"] = Field(
        default="float64", description="Precision of the arithmetic."
    )
    seed: int = Field(default=0, ge=0, lt=2**32)
    versions: dict[str, str] = {}

    @field_validator("*", mode="before")
    @classmethod
    def _fit_to_field(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and annotation in (int, float, int | None, float | None):
            raise ValueError("should be a number")
        if isinstance(value, str) and "\0" in value:
            raise ValueError("should hold no null character")
        if get_origin(annotation) is list and not isinstance(value, list | tuple):
            return [value]
        return value

    @classmethod
    def ordered_keys(cls) -> list[str]:
        """Return the keys, the task's own before those that it inherits."""
        declared = (key for base in cls.__mro__ for key in inspect.get_annotations(base))
        return [key for key in dict.fromkeys(declared) if key in cls.model_fields]


class TableConfig(ReadOptions, TaskConfig):
    """The base of tasks that read columns from a table."""

    path_keys: ClassVar[tuple[str, ...]] = ("file",)

    file: str = Field(min_length=1)
    column: list[str] = Field(
        default=[], description="Column to use; repeat for several. Default: all numeric columns."
    )
