"""The tasks by name. Each is a value of ``task`` in a config, and a subcommand.

To add one, write a schema that derives from ``TaskConfig`` or ``TableConfig``, write a module with
``run(config, reserve) -> Report``, and list them here. The schema's docstring and descriptions
become the help, so its module must not import JAX, pandas or matplotlib.
"""

from typing import NamedTuple

from jaxfilter.app.config.schema import TaskConfig
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig


class Task(NamedTuple):
    schema: type[TaskConfig]
    module: str  # Imported only when the task runs.


TASKS = {
    "decompose": Task(DecomposeConfig, "jaxfilter.app.tasks.decompose.run"),
}
