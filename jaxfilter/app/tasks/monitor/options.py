"""From a config to the arguments of `jf.monitor`."""

from typing import Any

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.monitor.schema import MonitorConfig


def options(config: MonitorConfig) -> dict[str, Any]:
    if config.window and config.method != "daumer":
        raise InputError("--window needs --method daumer.")
    method = jf.monitor.Daumer(window=config.window) if config.window else config.method
    return {"quiet_rows": config.quiet_rows, "method": method, "season": config.season}
