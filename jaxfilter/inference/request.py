"""The arguments that `jf.fit` and `jf.posterior` share, checked and ready to be compiled."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfilter.arguments import arguments, check_sequences, specialised
from jaxfilter.backend.staging import stage
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.checks import default_float
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.labels import NO_LABELS, Labels, as_table, index_of, is_dated, labelled
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import warn
from jaxfilter.core.timeline import Timeline
from jaxfilter.core.types import Data, Key
from jaxfilter.families.additive import as_family
from jaxfilter.families.constraints import Parameter
from jaxfilter.families.family import Family, Params, Sample
from jaxfilter.families.gaps import gap_bound
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.space import values_of
from jaxfilter.inference.starts import Template, in_users_form, read_starts
from jaxfilter.models.binding import bound, frozen


class Request(NamedTuple):
    likelihood: Likelihood
    parameters: dict[str, Parameter]
    starts: list[Params]
    template: Template | None
    example: Model  # with shapes for its arrays
    method: Method
    key: Key
    labels: Labels


def read_request(
    model: Any, y: Any, method: Any, start: Any, key: Key, inputs: Any, times: Any
) -> Request:
    model, data = as_family(model), y
    if isinstance(data, Sequences):
        check_sequences(inputs, times)
        y, covariates, timeline = data.y, data.covariates, Timeline(data.y.shape[1])
        labels = Labels(series=data.labels[0].series) if data.labels else NO_LABELS
        first, rows = jax.tree.map(lambda x: x[0], (y, covariates))
    else:
        model, data, inputs, labels = in_time_order(model, data, inputs, times)
        y = checks.observations(data)
        first = y = y.astype(jax.dtypes.canonicalize_dtype(y.dtype))
        rows = covariates = Covariates.read(inputs, times, len(y), y.dtype)
        timeline = Timeline.of(data)
    values, family = None if is_traced(y) else np.asarray(y).reshape(-1, *first.shape), None
    if isinstance(model, Family):
        count, inputs = len(y) if y.ndim == 3 else 1, covariates.rows.get("u")
        inputs = inputs if y.ndim == 3 else jax.tree.map(lambda x: x[None], inputs)
        sample = Sample(values, count, first.shape[1], labels.series, timeline.dates, inputs)
        family = model.covering(timeline).for_sample(sample)
    parameters, starts, template = read_starts(start, family, y)
    source, example = _staged(family or model, values_of(parameters), template, rows, first)
    _, _, method, key = arguments(example, first, method, key)
    if y.ndim == 3 and getattr(method, "concentrate", False):
        raise ValueError("concentrate=True would give each sequence a scale of its own")
    gaps = None
    if values is not None:
        for sequence in values[1:]:
            example.check_data(sequence)
    if family is not None and values is not None:
        family.check(values[np.argmax((~np.isnan(values)).sum((1, 2)))])
        gaps = None if type(family).shortcut is Family.shortcut else gap_bound(values[0])
    likelihood = Likelihood(source, y, covariates, gaps)
    return Request(likelihood, parameters, starts, template, example, method, key, labels)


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


def _staged(
    model: Any, params: Params, template: Template | None, covariates: Covariates, y: Data
) -> tuple[Any, Model]:
    """What builds a model from named parameters, as a pytree, and the outline of that model."""
    if isinstance(model, Family):
        leaves, structure = jax.tree.flatten((model, params, covariates, y))
        return model, _outline(structure, tuple(map(jax.typeof, leaves)), default_float())
    if not callable(model):
        raise TypeError(
            "model must be a family such as jf.Structural, or a function from parameters to a "
            f"model; got {type(model).__name__}"
        )

    def built(params: Params) -> Model:
        return model(in_users_form(template, params))

    if not covariates.rows:
        build = stage(lambda params: _ready(built(params), covariates, y), params)
        return build, build.outputs
    build = stage(lambda params: frozen(built(params), covariates, y.dtype), params)
    return build, jax.eval_shape(lambda f, p: _ready(f(p), covariates, y), build, params)


def _ready(model: Model, covariates: Covariates, y: Data) -> Model:
    return specialised(bound(model, covariates, y.dtype), y.dtype)


@functools.lru_cache(256)
def _outline(structure: Any, types: tuple[Any, ...], _: np.dtype) -> Model:
    """A family's model, with shapes for its arrays. Tracing it takes longer than a small fit."""

    def model(family: Family, params: Params, covariates: Covariates, y: Data) -> Model:
        return _ready(family.build(params), covariates, y)

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
    return jax.eval_shape(model, *structure.unflatten(shapes))
