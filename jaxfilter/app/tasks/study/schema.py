"""The keys of ``study``."""

from typing import Any, Literal

from pydantic import Field

from jaxfilter.app.config.schema import Coverage, TaskConfig

MAX_STEPS = 1_000_000
MAX_REPLICATIONS = 10_000_000

Measure = Literal[
    "filter_rmse",
    "filter_mae",
    "filter_last",
    "smoother_rmse",
    "smoother_mae",
    "prediction_last",
    "filter_coverage",
    "filter_nees",
    "smoother_coverage",
    "smoother_nees",
    "log_likelihood",
]


class StudyConfig(TaskConfig):
    """Compare methods on data simulated from a named model."""

    function_keys = ("model",)
    method_keys = ("methods",)

    model: str = Field(min_length=1)
    steps: int = Field(ge=1, le=MAX_STEPS)
    replications: int = Field(default=1000, ge=2, le=MAX_REPLICATIONS)
    measures: list[Measure] = Field(default=["filter_rmse"], min_length=1)
    coverage: Coverage = 0.95
    chunk: int | None = Field(default=None, ge=1, le=MAX_REPLICATIONS)
    chunk_folder: str | None = Field(default=None, min_length=1)
    params: dict[str, Any] = Field(default={})
    sweep: dict[str, Any] = Field(default={})
    methods: dict[str, Any]
