"""The function task: call the named function, and check what it returns."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxfilter.app import writers
from jaxfilter.app.errors import InputError
from jaxfilter.app.functions import load_function, one_line_failures
from jaxfilter.app.tasks.estimates import as_notes, collected_warnings
from jaxfilter.app.tasks.function.schema import FunctionConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.labelled import plots

_PARTS = {"lines": list, "summary": dict, "table": pd.DataFrame, "figures": dict}


def run(config: FunctionConfig, reserve: Reserve) -> Report:
    if "seed" in config.settings:
        raise InputError("Put the seed at the top of the config, not in [settings].")
    function = load_function(config.function)
    with one_line_failures(config.function), collected_warnings() as caught, plots.style():
        parts = _checked(function(seed=config.seed, **config.settings))
        writers.json_text(parts["summary"])  # Fails here, where the error gets one line.
    reserve(parts["figures"])
    return Report(
        lines=[str(line) for line in parts["lines"]],
        summary=parts["summary"],
        series=parts["table"].rename(columns=str),
        figures={name: _drawn(figure) for name, figure in parts["figures"].items()},
        notes=as_notes(caught),
    )


def _checked(returned: Any) -> dict[str, Any]:
    """Return every part, empty where the function gave none."""
    if not isinstance(returned, Mapping) or not set(returned) <= set(_PARTS):
        raise InputError(f"The function must return a dict with any of {', '.join(_PARTS)}.")
    parts = {key: returned.get(key, kind()) for key, kind in _PARTS.items()}
    for key, kind in _PARTS.items():
        if not isinstance(parts[key], kind):
            raise InputError(f"The function's {key!r} must be a {kind.__name__}.")
    for name, figure in parts["figures"].items():
        is_named = isinstance(name, str) and re.fullmatch(r"[\w-]{1,50}\.png", name)
        if not (is_named and isinstance(figure, Figure)):
            raise InputError(
                "The function's 'figures' must map names such as 'trend.png' to matplotlib figures."
            )
    return parts


def _drawn(figure: Figure) -> Callable[[], Figure]:
    return lambda: figure
