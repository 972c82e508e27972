"""The tasks by name. Each is a value of ``task`` in a config, and most are subcommands.

To add one, make a folder of its name and list it here. Its ``schema.py`` has ``NameConfig``, a
``TaskConfig`` or ``TableConfig``, and its ``run.py`` has ``run(config, reserve) -> Report``.
The schema's docstring and descriptions become the command's help, so its module must not import
JAX, pandas or matplotlib.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxfilter.app.config.schema import TaskConfig


class Task(NamedTuple):
    name: str
    # Its line in the list of commands. A task whose keys hold a table has no command.
    summary: str | None = None
    streams: bool = False  # Whether ``run(config)`` of its ``stream.py`` serves the file "-".

    def module(self, part: str) -> ModuleType:
        return importlib.import_module(f"{__package__}.{self.name}.{part}")

    @property
    def schema(self) -> "type[TaskConfig]":
        schema: type[TaskConfig] = getattr(self.module("schema"), f"{self.name.title()}Config")
        return schema


TASKS = {
    task.name: task
    for task in [
        Task("auto", "Forecast each series, with its model chosen for it."),
        Task("backtest", "Score forecasts from origins in the past."),
        Task("decompose", "Split series into trend, season and noise, and forecast."),
        Task("forecast", "Fit related series together, fill gaps and forecast."),
        Task("nowcast", "Estimate a late series from timely ones, with the news."),
        Task("regimes", "Find regimes, such as recessions, and shade them."),
        Task("volatility", "Estimate the changing volatility of prices or returns."),
        Task("variance", "Smooth the changing variance of a signal."),
        Task("background", "Remove a periodic background from every channel."),
        Task("monitor", "Raise an alarm on each change, and flag outliers.", streams=True),
        Task("model"),
        Task("study"),
        Task("function"),
    ]
}
