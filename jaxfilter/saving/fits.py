"""Taking the user's code out of a fit before it is saved, and putting it back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfilter.core.pytree import replace
from jaxfilter.core.timeline import Timeline
from jaxfilter.families.additive import as_family
from jaxfilter.families.family import Family
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.result import Fit
from jaxfilter.saving.codec import Unsavable, Writer
from jaxfilter.saving.kinds import name_of


def without_code(value: Any) -> Any:
    """A family's model is left out, and a family that is code becomes the list of its arrays."""
    if name_of(type(value)) == "PanelFit":
        return dataclasses.replace(value, fits={n: without_code(x) for n, x in value.items()})
    if not isinstance(value, Fit):
        return value
    if np.ndim(value.status):
        raise ValueError("this holds a batch of fits; save each, or make them with jf.fit_panel")
    if value.template is not None:
        raise TypeError("a fit whose start was a pytree cannot be saved; keep its params instead")
    family: Any = value.family
    model: Any = value.model
    if family is not None:
        family, model = family if _is_data(family) else jax.tree.leaves(family), None
    return replace(
        value, family=family, model=model if _is_data(model) else None, labels=value.labels
    )


def with_code(value: Any, code: Any, file: str) -> Any:
    if name_of(type(value)) == "PanelFit":
        return dataclasses.replace(
            value, fits={n: with_code(x, code, file) for n, x in value.items()}
        )
    if not isinstance(value, Fit):
        return value
    family, model, code = value.family, value.model, as_family(code)
    lacks_family, lacks_function = isinstance(family, list), family is None and model is None
    if (lacks_family and not isinstance(code, Family)) or (lacks_function and not callable(code)):
        kind = "family" if lacks_family else "function"
        raise TypeError(f"{file} was fitted with a {kind} of your own; pass that as model=")
    if isinstance(family, list):
        structure = jax.tree.structure(
            code.covering(Timeline.along(len(value.y), value.labels.rows))
        )
        if structure.num_leaves != len(family):
            raise ValueError(f"model is not the family that {file} was fitted with")
        family = structure.unflatten(family)
    if model is None:
        model = code(value.params) if family is None else family.build(value.params)
    builder = code if family is None and callable(code) else None
    found = replace(value, family=family, model=model, labels=value.labels, builder=builder)
    if (lacks_family or lacks_function) and not found.method.needs_key:
        likelihood = Likelihood(lambda _: model, found.y, found.covariates)  # type: ignore[arg-type]
        score, saved = float(likelihood.by_filter({}, found.method, None)[0]), found.log_likelihood
        if not np.isclose(score, saved, rtol=1e-3, atol=1e-2):
            raise ValueError(
                f"model is not the one that {file} was fitted with: its log-likelihood is "
                f"{score:.4f}, and the saved one is {saved:.4f}"
            )
    return found


def _is_data(value: Any) -> bool:
    try:
        Writer().plain(value)
    except Unsavable:
        return False
    return True
