"""From a config to the points of the sweep and the methods, checked against the limits."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.methods import build_method, check_size
from jaxfilter.app.tables.cells import quoted
from jaxfilter.app.tasks.study.schema import StudyConfig
from jaxfilter.arguments import chosen_method
from jaxfilter.core.model import Model

MAX_POINTS = 1000
MAX_METHODS = 20
MAX_ERRORS = 200_000_000
MAX_SIMULATED = 200_000_000


def sweep_points(config: StudyConfig) -> list[dict[str, Any]]:
    """Return every combination of the swept values. The last key varies fastest."""
    for name, values in config.sweep.items():
        if name in config.params:
            raise InputError(f"{quoted(name)} is in both [params] and [sweep]; keep one.")
        if not (isinstance(values, list) and values):
            raise InputError(f"Sweep {quoted(name)} must be a list of values, such as [1.0, 2.0].")
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"Sweep {quoted(name)} holds a value twice.")
    if (count := math.prod(map(len, config.sweep.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {count:,} points, over {MAX_POINTS:,}, the limit.")
    combinations = itertools.product(*config.sweep.values())
    return [dict(zip(config.sweep, values, strict=True)) for values in combinations]


def named_methods(config: StudyConfig) -> dict[str, jf.Method]:
    if not 1 <= len(config.methods) <= MAX_METHODS:
        raise InputError(f"A study needs 1 to {MAX_METHODS} methods, such as [methods.extended].")
    methods = {}
    for label, table in config.methods.items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"{quoted(label)} in [methods] must be a table; give each method its own, such as "
                "[methods.extended]."
            )
        methods[label] = build_method({"name": label, **table})
    count = len(methods) * len(set(config.measures)) * config.replications
    if count > MAX_ERRORS:
        raise InputError(
            f"Methods times measures times replications is {count:,}, over {MAX_ERRORS:,}, the "
            "limit; use fewer."
        )
    return methods


def check_model(model: Model, methods: Mapping[str, jf.Method], config: StudyConfig) -> None:
    """Refuse now what would otherwise stop the study part of the way through."""
    count = config.replications * config.steps * (model.state_size + model.observation_size)
    if count > MAX_SIMULATED:
        raise InputError(
            f"The simulated data hold {count:,} numbers, over {MAX_SIMULATED:,}, the limit; use "
            "fewer steps or replications."
        )
    for label, method in methods.items():
        check_size(method, config.steps, model.state_size)
        try:
            chosen_method(model, method, model.dtype)
        except (TypeError, ValueError) as error:
            raise InputError(f"Method {quoted(label)}: {str(error).rstrip('.')}.") from None
