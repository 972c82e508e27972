"""The tasks by name. Each is a value of ``task`` in a config, and most are subcommands.

To add one, write a schema that derives from ``TaskConfig`` or ``TableConfig``, write a module with
``run(config, reserve) -> Report``, and list them here. The schema's docstring and descriptions
become the help, so its module must not import JAX, pandas or matplotlib.
"""

from typing import NamedTuple

from jaxfilter.app.config.schema import TaskConfig
from jaxfilter.app.tasks.background.schema import BackgroundConfig
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.app.tasks.forecast.schema import ForecastConfig
from jaxfilter.app.tasks.function.schema import FunctionConfig
from jaxfilter.app.tasks.model.schema import ModelConfig
from jaxfilter.app.tasks.monitor.schema import MonitorConfig
from jaxfilter.app.tasks.study.schema import StudyConfig
from jaxfilter.app.tasks.variance.schema import VarianceConfig
from jaxfilter.app.tasks.volatility.schema import VolatilityConfig


class Task(NamedTuple):
    schema: type[TaskConfig]
    module: str  # Imported only when the task runs.
    has_command: bool = True  # Flags cannot hold a table.
    stream_module: str | None = None  # Its ``run(config)`` serves the file "-".


TASKS = {
    "decompose": Task(DecomposeConfig, "jaxfilter.app.tasks.decompose.run"),
    "forecast": Task(ForecastConfig, "jaxfilter.app.tasks.forecast.run"),
    "volatility": Task(VolatilityConfig, "jaxfilter.app.tasks.volatility.run"),
    "variance": Task(VarianceConfig, "jaxfilter.app.tasks.variance.run"),
    "background": Task(BackgroundConfig, "jaxfilter.app.tasks.background.run"),
    "monitor": Task(
        MonitorConfig,
        "jaxfilter.app.tasks.monitor.run",
        stream_module="jaxfilter.app.tasks.monitor.stream",
    ),
    "model": Task(ModelConfig, "jaxfilter.app.tasks.model.run", has_command=False),
    "study": Task(StudyConfig, "jaxfilter.app.tasks.study.run", has_command=False),
    "function": Task(FunctionConfig, "jaxfilter.app.tasks.function.run", has_command=False),
}
