"""The base class of every model, method and result: an immutable dataclass that is a pytree."""

import dataclasses
import functools
from abc import ABCMeta
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.backend.tracing import is_traced

ModuleT = TypeVar("ModuleT", bound="Module")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program, not an array passed to it.

    Args:
        default: The field's default, if it has one.

    Returns:
        A dataclass field. Its value must be hashable.

    Example:
        >>> class Windowed(jf.Method):
        ...     width: int = jf.static(default=8)
    """
    return dataclasses.field(default=default, metadata={"static": True})


def internal(*, default: Any, init: bool = False, role: str = "static") -> Any:
    """A field that the library sets. Its `role` is "static", "array" or "transient".

    A transient one describes the arrays as they were given, so every copy has its default.
    """
    return dataclasses.field(default=default, init=init, repr=False, metadata={role: True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, internal, dataclasses.field))
class Module(metaclass=ABCMeta):  # noqa: B024 (the protocols declare the abstract methods)
    """Subclasses declare their fields by annotation, as dataclasses do.

    JAX rebuilds a pytree from tracers and placeholders, so rebuilding skips `__init__` and
    `__post_init__`. Both may therefore check and convert what the user passed.
    """

    def __init_subclass__(cls) -> None:
        generate_init = "__init__" not in cls.__dict__
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=generate_init)(cls)
        fields = _fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        arrays = [field.name for field in fields if not field.metadata.get("static")]
        keys = [jax.tree_util.GetAttrKey(name) for name in arrays]

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in arrays], tuple(getattr(self, n) for n in fixed)

        def flatten_with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, statics = flatten(self)
            return list(zip(keys, children, strict=True)), statics

        def unflatten(statics: tuple[Any, ...], children: Iterable[Any]) -> Module:
            self = object.__new__(cls)
            self.__dict__.update(zip(fixed + arrays, (*statics, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        assert values.keys() <= vars(type(self))["__dataclass_fields__"].keys(), "not declared"
        self.__dict__.update(values)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={brief(getattr(self, field.name))}"
            for field in _fields(type(self))
            if field.repr and field.name[0] != "_" and getattr(self, field.name) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def replace(module: ModuleT, **changes: Any) -> ModuleT:
    """A copy with some fields changed. Nothing is checked."""
    copy = object.__new__(type(module))
    kept = {field.name: getattr(module, field.name) for field in _fields(type(module))}
    copy._set(**kept | changes)
    return copy


def choose(condition: ArrayLike, yes: Any, no: Any) -> Any:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating arrays in `dtype`."""

    def convert(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def by_numpy(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(xp, *arrays)`, with NumPy for `xp` if it can be, as JAX compiles for each shape."""
    first = arrays[0]
    if not isinstance(first, jax.Array) or is_traced(arrays) or len(first.devices()) > 1:
        return function(jnp, *arrays)
    result = function(np, *map(np.asarray, arrays))
    return jax.device_put(result, first.sharding if first.committed else None)


def brief(value: Any) -> str:
    """A short form for printing: arrays show their type and shape, and scalars their value."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {brief(item)}" for name, item in value.items()) + "}"
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return repr(value)
    if value.shape == () and not isinstance(value, jax.core.Tracer):
        return str(value)
    return f"{value.dtype}{list(value.shape)}"


@functools.cache
def _fields(cls: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(cls) if not field.metadata.get("transient")]
