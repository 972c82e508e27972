"""The keys of ``model``."""

from typing import Any

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, ForecastSteps, TableConfig


class ModelConfig(TableConfig):
    """Filter and smooth with a named model, after fitting any of its parameters."""

    function_keys = ("model",)
    method_keys = ("method",)

    model: str = Field(min_length=1)
    params: dict[str, Any] = Field(default={})
    start: dict[str, Any] = Field(default={})
    prior: dict[str, Any] = Field(default={})
    draws: int = Field(default=1000, ge=8, le=1_000_000)
    chains: int = Field(default=4, ge=1, le=1000)
    method: dict[str, Any] = Field(default={})
    inputs: list[str] = Field(default=[])
    times: bool = Field(default=False)
    forecast: ForecastSteps = 0
    coverage: Coverage = 0.95
