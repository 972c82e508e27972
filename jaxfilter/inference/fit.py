"""`jf.fit`: maximum likelihood by gradient, in one compiled program."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxfilter import lengths
from jaxfilter.arguments import arguments, specialised
from jaxfilter.backend.staging import stage
from jaxfilter.backend.tracing import full_precision, is_traced
from jaxfilter.core import checks
from jaxfilter.core.checks import default_float
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import NO_LABELS, Labels, as_table, index_of, is_dated, labelled
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.status import known_status, raise_on_failure, warn
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data, Key
from jaxfilter.families.additive import as_family
from jaxfilter.families.constraints import Parameter, as_parameter
from jaxfilter.families.family import Family, Params, check_names, constraints_of
from jaxfilter.families.gaps import gap_bound
from jaxfilter.inference.estimators import estimator_for, is_random
from jaxfilter.inference.program import run_fit, values_of
from jaxfilter.inference.result import Fit
from jaxfilter.inference.space import Space
from jaxfilter.models.binding import bound, frozen

Start = Mapping[str, Any]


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
    inputs: Any = None,
    times: ArrayLike | None = None,
) -> Fit:
    """Maximise the likelihood, which minimises ABIC.

    Args:
        model: A family such as `jf.Structural`, or a function from a dict of parameters to a model.
        y: (T,) or (T, n), with NaN for a missing entry. For a family, a table with dates is sorted
            and gets its absent periods, and dated regressors and inputs are matched to it by date.
        method: What computes the likelihood. The default is that of `jf.filter`.
        start: For each name, `jf.positive`, `jf.bounded`, `jf.stationary`, `jf.fixed`, or a plain
            value for any real number. A family finds the starts that are not given, and keeps its
            own constraint on a plain value. In a list of dicts, each is one more start, and those
            after the first need only the values that differ.
        optimizer: An optax optimiser, in place of L-BFGS, or of Adam for a method that draws.
        max_steps: The most evaluations of the gradient in the search from one start: by
            default 1000. With a method that draws, all are used, and the default is 150.
        key: A JAX random key, for a method that draws.
        inputs, times: As for `jf.filter`.

    Returns:
        A `jf.Fit`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> list(jf.fit(jf.Structural(), y).params)
        ['trend_var', 'noise_var']
    """
    model, given, inputs, labels = in_time_order(as_family(model), y, inputs, times)
    y = checks.observations(given)
    y = y.astype(jax.dtypes.canonicalize_dtype(y.dtype))
    family = model.covering(Timeline.of(given)) if isinstance(model, Family) else None
    parameters, starts = _read_starts(start, family, y)
    covariates = Covariates.read(inputs, times, len(y), y.dtype)

    def ready(model: Model) -> Model:
        return specialised(bound(model, covariates, y.dtype), y.dtype)

    if family is not None:
        build: Any = family
        leaves, structure = jax.tree.flatten((family, values_of(parameters), covariates, y))
        example = _outline(structure, tuple(map(jax.typeof, leaves)), default_float())
    elif callable(model) and covariates.rows:
        build = stage(lambda p: frozen(model(p), covariates, y.dtype), values_of(parameters))
        example = jax.eval_shape(lambda f, p: ready(f(p)), build, values_of(parameters))
    elif callable(model):
        build = stage(lambda params: ready(model(params)), values_of(parameters))
        example = build.outputs
    else:
        raise TypeError(
            "model must be a family such as jf.Structural, or a function from parameters to a "
            f"model; got {type(model).__name__}"
        )
    _, y, method, key = arguments(example, y, method, key)
    gaps = None
    if family is not None and not is_traced(y):
        family.check(values := np.asarray(y))
        gaps = None if type(family).shortcut is Family.shortcut else gap_bound(values)
    estimator = estimator_for(method, optimizer, max_steps)
    if is_random(method) and len(starts) > 1:
        raise ValueError(f"start must be one dict for {method}, whose likelihood is random")

    def attempt(method: Method) -> Fit:
        known, size = lengths.known_on_host(("fit", (parameters, starts)), method, build, y)
        # The likelihood passes over NaN at the end.
        fits = size is not None and (example.rows or size) >= size and not covariates.rows
        data = lengths.resized(y, size, np.nan) if size and fits else y
        space = Space(parameters)
        result = run_fit(gaps, estimator, build, space, starts, data, covariates, known, key)
        data = jax.device_put(y) if fits else result.y  # which need not wait for the program
        # JAX sorts the keys of a dict, and the user's order reads better.
        return replace(result, names=tuple(parameters), y=data, method=method)

    result = attempt(method)
    if (failure := known_status(result.status)) and (
        careful := method.fallback(failure)
    ) is not None:
        result = attempt(careful)
    raise_on_failure(result.status)
    return replace(result, labels=labels, builder=None if family else build)


def in_time_order(
    model: Any, y: Any, inputs: Any = None, times: Any = None
) -> tuple[Any, Any, Any, Labels]:
    """The model, `y` and `inputs` on the same time steps, with a warning of each change.

    The arrays inside a function, and `times`, follow the rows as they are, so those then stay.
    """
    if (index := index_of(y := as_table(y))) is None:
        return model, y, inputs, NO_LABELS
    aligning, notes = labelled("aligning"), list[str]()
    if isinstance(model, Family) and times is None:
        model, y, inputs = aligning.arranged(model, y, inputs, notes)
    elif is_dated(index):
        inputs = aligning.inputs_at(index, inputs, notes)
        notes += aligning.objections(index)
    for note in notes:
        warn(note)
    return model, y, inputs, Labels.of(y)._replace(notes=tuple(notes))


@functools.lru_cache(256)
def _outline(structure: Any, types: tuple[Any, ...], _: np.dtype) -> Model:
    """A family's model, with shapes for its arrays. Tracing it takes longer than a small fit."""

    def model(family: Family, params: Params, covariates: Covariates, y: Data) -> Model:
        return specialised(bound(family.build(params), covariates, y.dtype), y.dtype)

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
    return jax.eval_shape(model, *structure.unflatten(shapes))


def _read_starts(
    start: Any, family: Family | None, y: Data
) -> tuple[dict[str, Parameter], list[Params]]:
    """Each parameter's constraint, and for each start the values that the user chose."""
    given = list(start) if isinstance(start, list | tuple) else [{} if start is None else start]
    if not given or not isinstance(given[0], Mapping):
        raise TypeError(f"start must be a dict by parameter name, or a list of them; got {start!r}")
    if family is not None:
        parameters = constraints_of(family, y.shape[1])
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
