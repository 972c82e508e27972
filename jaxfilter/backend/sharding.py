"""Programs on a mesh of devices. Each device runs its own members, on arrays of plain types.

Inside `shard_map`, or on a mesh with explicit axes, JAX's types say how arrays are laid out, and a
loop's carry must keep its type. With automatic axes, a branch on a whole batch needs a collective.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxfilter.backend import compat, members
from jaxfilter.backend.compat import trick
from jaxfilter.backend.members import Mapped


@contextmanager
def without_mesh() -> Iterator[None]:
    """What is traced here has plain types, even if it closes over arrays that have not."""
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())), compat.without_varying_axes():
        yield


def has_mesh(arguments: Any) -> bool:
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    return not _mesh(map(jax.typeof, arrays)).empty


@trick(plain=compat.call)
def on_each_device(function: Callable[..., Any], *arguments: Any) -> Any:
    values, structure = jax.tree.flatten(arguments)
    own = [_varying(jax.typeof(x)) for x in values]
    lacking = (tuple(frozenset().union(*own) - axes) for axes in own)
    values = [lax.pcast(x, axes, to="varying") for x, axes in zip(values, lacking, strict=True)]
    return _LOCAL(function, *jax.tree.unflatten(structure, values))


def _varying(aval: Any) -> frozenset[Any]:
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma


def _mesh(avals: Any) -> Any:
    meshes = jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _explicit_axes(avals: Any, batched: Any) -> Any:
    specs = (aval.sharding.spec for aval, flag in zip(avals, batched, strict=True) if flag)
    return next((spec[0] for spec in specs if spec[0] is not None), None)


def _types(*avals: Any, batched: Any, size: int | None, **params: Any) -> list[Any]:
    like = max(avals, key=lambda aval: len(_varying(aval)))
    first = () if size is None else (_explicit_axes(avals, batched),)

    def placed(one: Any) -> Any:
        spec = PartitionSpec(*first, *[None] * (one.ndim - len(first)))
        sharding = jax.sharding.NamedSharding(_mesh(avals), spec)
        return like.update(
            shape=one.shape, dtype=one.dtype, weak_type=one.weak_type, sharding=sharding
        )

    return list(map(placed, members.plain_types(batched=batched, size=size, **params)))


def _split(*values: Any, batched: Any, size: int | None, jaxpr: Any) -> list[Any]:
    """With automatic axes the layout is not known, so the batch takes all that divide it."""
    avals = list(map(jax.typeof, values))
    mesh, axes = _mesh(avals), _explicit_axes(avals, batched) or ()
    axes = [axes] if isinstance(axes, str) else list(axes)
    share = size and size // math.prod(mesh.shape[name] for name in axes)
    for name in mesh.auto_axes:
        if share and share % mesh.shape[name] == 0:
            axes, share = [*axes, name], share // mesh.shape[name]
    own, common = PartitionSpec(tuple(axes)) if axes else PartitionSpec(), PartitionSpec()
    specs = tuple(own if flag else common for flag in batched)
    if mesh.explicit_axes:
        typed = PartitionSpec(_explicit_axes(avals, batched))
        with jax.sharding.use_abstract_mesh(mesh):
            pairs = zip(values, batched, strict=True)
            values = tuple(jax.sharding.reshard(x, typed if flag else common) for x, flag in pairs)
    local = functools.partial(_LOCAL.primitive.bind, jaxpr=jaxpr, batched=batched, size=share)
    names = {*mesh.axis_names} - {*mesh.manual_axes}
    options = {"mesh": mesh, "axis_names": names, "check_vma": False}
    return jax.shard_map(local, in_specs=specs, out_specs=own, **options)(*values)


def _lowering(context: Any, *values: Any, **params: Any) -> Any:
    mesh = _mesh(context.avals_in)
    if len(mesh.manual_axes) < len(mesh.axis_names):
        return compat.lower_fun(_split)(context, *values, **params)
    with without_mesh():
        before, after = (
            [jax.core.ShapedArray(one.shape, one.dtype, one.weak_type) for one in avals]
            for avals in (context.avals_in, context.avals_out)
        )
        context = context.replace(avals_in=before, avals_out=after)
        return compat.lower_fun(members.plainly)(context, *values, **params)


class _Local(Mapped):
    def traced(self, function: Callable[..., Any], *types: Any) -> tuple[Any, list[Any], Any]:
        with without_mesh():
            return super().traced(function, *types)

    def is_needed(self, jaxpr: Any, linear: bool) -> bool:
        return not jaxpr.effects


_LOCAL = _Local("on_each_device", _types)
for platform in (None, "cpu", "gpu") if _LOCAL.primitive else ():
    compat.register_lowering(_LOCAL.primitive, _lowering, platform=platform)
