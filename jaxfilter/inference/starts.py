"""From the user's `start`, a dict or any pytree, to named parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey

from jaxfilter.core.checks import real_array
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.types import Data
from jaxfilter.families.constraints import Parameter, Unscaled, as_parameter
from jaxfilter.families.family import Family, Params, check_names, constraints_of


class Template(Module):
    """A pytree of the user's, without its parameters."""

    arrays: dict[int, Any]  # those that are held, by their place among the leaves
    others: tuple[tuple[int, Any], ...] = static()  # such as functions and sizes
    names: tuple[str | None, ...] = static()  # of the parameter at each leaf
    structure: Any = static()

    def filled(self, params: Params) -> Any:
        held = self.arrays | dict(self.others)
        return self.structure.unflatten(
            held[at] if name is None else params[name] for at, name in enumerate(self.names)
        )


def in_users_form(template: Template | None, params: Params) -> Any:
    return params if template is None else template.filled(params)


def read_starts(
    start: Any, family: Family | None, y: Data
) -> tuple[dict[str, Parameter], list[Params], Template | None]:
    """Each parameter's constraint, and for each start the values that the user chose."""
    is_list = type(start) in (list, tuple) and all(isinstance(x, Mapping) for x in start)
    given, template = list(start) if is_list else [{} if start is None else start], None
    if given and family is None and is_tree(given[0]):
        template, given = flattened(given[0])[0], [flattened(tree)[1] for tree in given]
    if not given or not isinstance(given[0], Mapping):
        raise TypeError(f"start must be a dict by parameter name, or a list of them; got {start!r}")
    if family is not None:
        parameters = constraints_of(family, y.shape[-1])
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
    return _in_precision(parameters, y.dtype), _in_precision(starts, y.dtype), template


def flattened(tree: Any) -> tuple[Template, dict[str, Parameter]]:
    """Floats and constraints are parameters, named by their paths. So are integers in dicts."""
    leaves, structure = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, Parameter))
    parameters: dict[str, Parameter] = {}
    arrays, others, names = dict[int, Any](), dict[int, Any](), list[str | None]()
    for at, (path, leaf) in enumerate(leaves):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating) if is_array else isinstance(leaf, float)
        is_real |= type(leaf) is int and all(isinstance(key, DictKey) for key in path)
        if not (is_real or isinstance(leaf, Parameter)):
            (arrays if is_array else others)[at] = leaf
            names.append(None)
            continue
        if name in parameters:
            raise ValueError(f"two leaves of start have the path {name!r}; rename one")
        parameter = as_parameter(f"start[{name!r}]", leaf)
        parameters[name] = Unscaled(parameter.value) if is_real else parameter
        names.append(name)
    return Template(arrays, tuple(others.items()), tuple(names), structure), parameters


def is_tree(start: Any) -> bool:
    """Whether it is more than a dict of arrays, in which a list stands for an array."""

    def is_entry(value: Any) -> bool:
        if type(value) in (list, tuple):
            try:
                return real_array("start", value) is not None
            except TypeError:
                return False
        return isinstance(value, Parameter) or value is None or jax.tree_util.all_leaves([value])

    return not (isinstance(start, Mapping) and all(map(is_entry, start.values())))


def _in_precision(tree: Any, dtype: Any) -> Any:
    if isinstance(tree, dict):  # keeps the order of the keys
        return {name: _in_precision(value, dtype) for name, value in tree.items()}
    return jax.tree.map(lambda array: array.astype(dtype), tree)
