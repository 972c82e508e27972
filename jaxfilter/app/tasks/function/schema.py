"""The keys of ``function``."""

from typing import Any

from pydantic import Field

from jaxfilter.app.config.schema import TaskConfig


class FunctionConfig(TaskConfig):
    """Call a Python function, and write what it returns."""

    function_keys = ("function",)

    function: str = Field(min_length=1)
    settings: dict[str, Any] = Field(default={})
