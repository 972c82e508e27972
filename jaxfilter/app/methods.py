"""Building a method from a config's table, and the limits on its size."""

import inspect
from collections.abc import Mapping
from typing import Any

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.functions import load_function
from jaxfilter.text import shortened, suggestion

# The classes are given by name, because looking one up imports JAX.
METHODS = {
    "kalman": "Kalman",
    "extended": "Extended",
    "unscented": "Unscented",
    "particle": "Particle",
    "ensemble": "Ensemble",
    "grid": "Grid",
    "rao_blackwell": "RaoBlackwell",
    "trellis": "Trellis",
    "forward_backward": "ForwardBackward",
    "imm": "IMM",
    "kim": "Kim",
}

MAX_PARTICLES = 10_000_000
MAX_CELLS = 10_000
MAX_ROWS_TIMES_POINTS = 200_000_000
MAX_ROWS_TIMES_POINTS_WITH_FIXED_LAG = 2_000_000_000
MAX_NUMBERS_IN_PARTICLES = 200_000_000


def build_method(table: Mapping[str, Any]) -> "jf.Method":
    """Return the method that ``name`` picks, with the table's other keys as its arguments.

    A name such as ``file.py:Class`` is the user's own.
    """
    arguments = dict(table)
    if "name" not in arguments:
        raise InputError(f"The method needs a name; choose from {', '.join(METHODS)}.")
    name = str(arguments.pop("name"))
    if name not in METHODS and ":" not in name:
        raise InputError(f"There is no method {shortened(name)!r}; {suggestion(name, METHODS)}")
    kind = getattr(jf, METHODS[name]) if name in METHODS else load_function(name)
    fields = inspect.signature(kind).parameters
    for key in arguments:
        if key not in fields:
            hint = suggestion(key, fields)
            raise InputError(f"Method {name!r} has no key {shortened(key)!r}; {hint}")
    for key, field in fields.items():
        if key not in arguments and field.default is field.empty:
            raise InputError(f"Method {name!r} needs the key {key!r}.")
    try:
        method = kind(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"Method {name!r}: {shortened(str(error).rstrip('.'), 200)}.") from None
    if not isinstance(method, jf.Method):
        raise InputError(f"{shortened(name)!r} must give a jf.Method, not {type(method).__name__}.")
    return method


def check_size(method: "jf.Method", rows: int, states: int) -> None:
    """Refuse a run with too many particles, cells or nodes."""
    if isinstance(method, jf.Trellis) and rows * states * method.max_nodes > MAX_ROWS_TIMES_POINTS:
        raise InputError(
            f"Rows times states times max_nodes is {rows * states * method.max_nodes:,}, over "
            f"{MAX_ROWS_TIMES_POINTS:,}, the limit; use fewer nodes."
        )
    points = max(getattr(method, "n", 0), getattr(method, "paths", 0))
    is_grid = isinstance(method, jf.Grid)
    unit, most = ("cells", MAX_CELLS) if is_grid else ("particles", MAX_PARTICLES)
    if points > most:
        raise InputError(f"{points:,} {unit} is over {most:,}, the limit; use fewer.")
    # Every other smoother stores all the rows.
    has_lag = getattr(method, "smoother", None) == "fixed_lag" and getattr(method, "lag", 0) < rows
    most = MAX_ROWS_TIMES_POINTS_WITH_FIXED_LAG if has_lag else MAX_ROWS_TIMES_POINTS
    if rows * points > most:
        raise InputError(
            f"{rows:,} rows times {points:,} {unit} is over {most:,}, the limit; "
            "use fewer of either."
        )
    each = states**2 if isinstance(method, jf.RaoBlackwell) else states
    if points * each > MAX_NUMBERS_IN_PARTICLES:
        raise InputError(
            f"{points:,} particles of {each:,} numbers each is over {MAX_NUMBERS_IN_PARTICLES:,}, "
            "the limit; use fewer particles or states."
        )
