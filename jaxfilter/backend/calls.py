"""Primitives that call a traced function, so that it can be batched or lowered in its own way.

Each stands for its function, and its derivatives are calls of the same kind. A filter therefore
keeps its speed under `grad`, whichever side of `vmap` that is on.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxfilter.backend import compat
from jaxfilter.backend.compat import opened, trick
from jaxfilter.backend.derivatives import rebuilt

CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
CALLS |= {"unrolled", "with_variant"}


def traced(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any], Any]:
    """A program, the constants that it takes before the arguments, and its results' shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = opened(closed)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, debug_info=names)
    return jaxpr, list(closed.consts), shapes


def run(*values: Any, jaxpr: Any, **_: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *values)


def through(bound: Callable[..., Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as `bound` runs its program. One with effects is run as it is."""
    jaxpr, consts, results = traced(function, *arguments)
    found = (run if jaxpr.effects else bound)(*consts, *jax.tree.leaves(arguments), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def nested_programs(eqn: Any) -> Iterator[Any]:
    return _nested(eqn.params.values())


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of inner programs too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in nested_programs(eqn):
            yield from operations(inner)


def bind(eqn: Any, *arrays: Any) -> list[Any]:
    """An equation's results on these arrays, as a list even if it has one."""
    results = eqn.primitive.bind(*arrays, **eqn.params)
    return results if eqn.primitive.multiple_results else [results]


def callee(eqn: Any) -> Any:
    """The program that an equation in `CALLS` runs."""
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def scan_counts(eqn: Any) -> tuple[int, int]:
    """How many constants and carries a scan has. Only its other arrays gain an axis for time."""
    body = next(nested_programs(eqn))

    def count(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carries = count(eqn.outvars, body.outvars)
    return count(eqn.invars, body.invars) - carries, carries


@trick(plain=lambda *_, **__: None)
def primitive(
    name: str, plainly: Any, types: Any = None, cpu: Any = None, gpu: Any = None, **rules: Any
) -> Any:
    """It runs `plainly`, or in a platform's own way. `rules` go by the names of JAX's tables."""

    def lowering(way: Any, context: Any, *values: Any, **params: Any) -> Any:
        if way == "cpu":  # whose tricks do not survive XLA's partitioner
            is_alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
            way = gpu if compat.AS_GPU else cpu if is_alone else None
        return compat.lower_fun(way or plainly)(context, *values, **params)

    made = compat.Primitive(name)
    made.multiple_results = True
    # JAX expands some operations, such as `searchsorted`, late. Lowering does so for those inside.
    made.is_high = lambda *_, **__: False
    made.def_impl(plainly)
    made.def_abstract_eval(types or (lambda *_, jaxpr, **__: [var.aval for var in jaxpr.outvars]))
    for platform, way in ((None, None), ("cpu", "cpu"), ("gpu", gpu)):
        compat.register_lowering(made, functools.partial(lowering, way), platform=platform)
    for table, rule in rules.items():
        getattr(compat, table)[made] = rule
    return made


def differentiated(
    jaxpr: Any,
    primals: Sequence[Any],
    tangents: Sequence[Any],
    call: Callable[..., Any],
    call_linear: Callable[..., Any],
) -> tuple[list[Any], list[Any]]:
    """A JVP rule as two calls: one for the values, and one that is linear in the tangents."""
    moving = {at: dot for at, dot in enumerate(tangents) if not isinstance(dot, compat.Zero)}
    real = [at for at, v in enumerate(jaxpr.outvars) if jnp.issubdtype(v.aval.dtype, jnp.inexact)]

    def linearised(*values: Any) -> Any:
        def of_moving(chosen: dict[int, Any]) -> Any:
            results = run(*rebuilt(jax.tree.structure(values), list(values), chosen), jaxpr=jaxpr)
            return [results[at] for at in real], results

        return jax.linearize(of_moving, {at: values[at] for at in moving}, has_aux=True)[1:]

    linear, results = call(linearised, *primals)
    dots = dict(zip(real, call_linear(lambda f, x: f(x), linear, moving), strict=True))
    zeros = (compat.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [dots.get(at, zero) for at, zero in enumerate(zeros)]


def transposed(
    jaxpr: Any, cotangents: Sequence[Any], values: Sequence[Any], call: Callable[..., Any]
) -> list[Any]:
    """A transposition rule as one call, of the known values and the cotangents by position."""
    known = {at: x for at, x in enumerate(values) if not compat.is_undefined_primal(x)}
    given = {at: x for at, x in enumerate(cotangents) if not isinstance(x, compat.Zero)}
    unknown = {at: example(var.aval) for at, var in enumerate(jaxpr.invars) if at not in known}

    def pulled_back(known: dict[int, Any], given: dict[int, Any]) -> Any:
        def linear(inputs: dict[int, Any]) -> Any:
            results = run(*((known | inputs)[at] for at in range(len(values))), jaxpr=jaxpr)
            return {at: results[at] for at in given}

        return jax.linear_transpose(linear, unknown)(given)[0]

    found = call(pulled_back, known, given) if given else {}
    return [found.get(at) for at in range(len(values))]


def pruned(wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the work behind results that nobody reads. `batched` has a flag for each argument."""
    eqn = rest[-1]  # JAX 0.12 passes one more argument before it
    jaxpr, needed = compat.dce_jaxpr(eqn.params["jaxpr"], wanted)
    params = eqn.params | {"jaxpr": jaxpr}
    if "batched" in params:
        params["batched"] = tuple(itertools.compress(params["batched"], needed))
    return needed, eqn.replace(
        invars=list(itertools.compress(eqn.invars, needed)),
        outvars=list(itertools.compress(eqn.outvars, wanted)),
        params=params,
    ) if any(wanted) else None


def pruned_with_twin(name: str, wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """As `pruned`, where the parameter `name` is another way to the results, so arguments stay."""
    eqn = rest[-1]
    jaxpr, twin = compat.dce_jaxpr(eqn.params["jaxpr"], wanted, True)[0], eqn.params[name]

    def fewer(*values: Any) -> list[Any]:
        return list(itertools.compress(twin(*values), wanted))

    return [any(wanted)] * len(eqn.invars), eqn.replace(
        outvars=list(itertools.compress(eqn.outvars, wanted)),
        params=eqn.params | {"jaxpr": jaxpr, name: twin if twin is None or all(wanted) else fewer},
    ) if any(wanted) else None


def example(aval: Any, dropped: int = 0) -> jax.ShapeDtypeStruct:
    """A stand-in for an array of this type, without its first `dropped` axes."""
    return jax.ShapeDtypeStruct(aval.shape[dropped:], aval.dtype, weak_type=aval.weak_type)


def _nested(settings: Any) -> Iterator[Any]:
    for value in settings:
        if hasattr(value, "eqns"):
            yield opened(value)
        elif isinstance(value, tuple | list):
            yield from _nested(value)
