"""`jf.fit`: maximum likelihood by gradient, in one compiled program."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfilter import lengths
from jaxfilter.arguments import arguments, specialised
from jaxfilter.core import checks
from jaxfilter.core.linalg import full_precision
from jaxfilter.core.method import Key, Method, Rows
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.staging import stage
from jaxfilter.core.status import (
    raise_on_failure,
)
from jaxfilter.fitting import stochastic
from jaxfilter.fitting.program import run_fit, values_of
from jaxfilter.fitting.result import Fit
from jaxfilter.fitting.space import Space
from jaxfilter.models.constraints import Parameter, as_parameter
from jaxfilter.models.family import Family, Params, check_names

Start = Mapping[str, Any]

_DEFAULT_STEPS = 1000


@full_precision
def fit(
    model: Family | Callable[[Params], Model],
    y: Any,
    method: Method | None = None,
    *,
    start: Start | Sequence[Start] | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    key: Key = None,
) -> Fit:
    """Maximise the likelihood, which minimises ABIC.

    Args:
        model: A family such as `jf.Structural`, or a function from a dict of parameters to a model.
        y: (T,) or (T, n), with NaN for a missing entry.
        method: What computes the likelihood. The default is that of `jf.filter`.
        start: For each name, `jf.positive`, `jf.bounded`, `jf.stationary`, `jf.fixed`, or a plain
            value for any real number. A family finds the starts that are not given, and keeps its
            own constraint on a plain value. In a list of dicts, each is one more start, and those
            after the first need only the values that differ.
        optimizer: An optax optimiser, in place of L-BFGS, or of Adam for a method that draws.
        max_steps: The most evaluations of the gradient in the search from one start: by
            default 1000. With a method that draws, all are used, and the default is 150.
        key: A JAX random key, for a method that draws.
    """
    y = checks.observations(y)
    y = y.astype(jax.dtypes.canonicalize_dtype(y.dtype))
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must come from optax, as optax.adam(0.1); got {optimizer!r}")
    family = model if isinstance(model, Family) else None
    parameters, starts = _read_starts(start, family, y)
    if family is not None:
        build: Any = family
        example = jax.eval_shape(
            lambda f, p: f.build(p)._specialised(), family, values_of(parameters)
        )
    elif callable(model):
        build = stage(lambda params: specialised(model(params), y.dtype), values_of(parameters))
        example = build.outputs
    else:
        raise TypeError(
            "model must be a family such as jf.Structural, or a function from parameters to a "
            f"model; got {type(model).__name__}"
        )
    _, y, method, key = arguments(example, y, method, key)
    if max_steps is None:
        max_steps = stochastic.DEFAULT_STEPS if method.needs_key else _DEFAULT_STEPS
    max_steps = checks.whole_number("max_steps", max_steps, most=10**7)
    if method.needs_key and len(starts) > 1:
        raise ValueError(f"start must be one dict for {method}, whose likelihood is random")
    rows = len(y)
    if method._for_length(rows) is not None and lengths.is_plain(build, parameters, starts, y):
        size = lengths.rounded_up(rows, (jax.tree.structure((build, method)), y.shape[1], y.dtype))
        if (example.rows or size) >= size:  # the likelihood passes over NaN at the end
            y = lengths.with_rows(y, size, np.nan)
    result = run_fit(optimizer, max_steps, build, Space(parameters), starts, y, method, key)
    # JAX sorts the keys of a dict, and the user's order reads better.
    result = replace(
        result,
        _names=tuple(parameters),
        y=lengths.cut(result.y, rows) if len(y) > rows else result.y,
    )
    raise_on_failure(result.status)
    return result


def _read_starts(
    start: Any, family: Family | None, y: Rows
) -> tuple[dict[str, Parameter], list[Params]]:
    """Each parameter's constraint, and for each start the values that the user chose."""
    given = list(start) if isinstance(start, list | tuple) else [{} if start is None else start]
    if not given or not isinstance(given[0], Mapping):
        raise TypeError(f"start must be a dict by parameter name, or a list of them; got {start!r}")
    if family is not None:
        parameters = family._parameters(y.shape[1])
    elif given[0]:
        parameters = {name: as_parameter(f"start[{name!r}]", v) for name, v in given[0].items()}
    else:
        raise TypeError("start is missing: name each parameter, as start={'q': jf.positive(1.0)}")
    starts: list[Params] = []
    for values in given:
        check_names("start", values, parameters)
        chosen = dict(starts[0]) if starts else {}
        for name, value in values.items():
            label, is_constraint = f"start[{name!r}]", isinstance(value, Parameter)
            if is_constraint and not starts:
                parameters[name] = replace(value, value=parameters[name].value)
            moved = parameters[name].starting_at(label, value.value if is_constraint else value)
            parameters[name] = parameters[name] if starts else moved
            chosen[name] = moved.value
        starts.append(chosen)
    return _in_precision(parameters, y.dtype), _in_precision(starts, y.dtype)


def _in_precision(tree: Any, dtype: Any) -> Any:
    if isinstance(tree, dict):  # keeps the order of the keys
        return {name: _in_precision(value, dtype) for name, value in tree.items()}
    return jax.tree.map(lambda array: array.astype(dtype), tree)
