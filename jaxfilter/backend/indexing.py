"""Reads past the end of an array, for which JAX gives the last entry in silence.

What is known of a program's arguments is evaluated. A flag follows each value that such a read has
touched, and a `where` or a branch that discards the value discards its flag.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend import calls
from jaxfilter.backend.calls import CALLS, is_literal, nested_programs, operations, scan_counts
from jaxfilter.backend.compat import opened

Flag = Any  # a boolean, which may be traced
Entry = tuple[Any, Flag]  # a value, or None if it is not known, and its flag


def overruns(jaxpr: Any, values: list[Any]) -> Bool[Array, ""]:
    """Whether any result is touched. None stands for an argument that is not known."""
    if not any(eqn.primitive.name in ("dynamic_slice", "gather") for eqn in operations(jaxpr)):
        return jnp.array(False)
    return jnp.asarray(_any(_follow(jaxpr, [(value, False) for value in values])))


def _follow(program: Any, arguments: list[Entry]) -> list[Entry]:
    jaxpr, consts = opened(program), [(x, False) for x in getattr(program, "consts", ())]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), consts + arguments, strict=True))

    def read(atoms: Any) -> list[Entry]:
        return [(atom.val, False) if is_literal(atom) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        known |= zip(eqn.outvars, _apply(eqn, read(eqn.invars)), strict=True)
    return read(jaxpr.outvars)


def _apply(eqn: Any, given: list[Entry]) -> list[Entry]:
    name, params, values = eqn.primitive.name, eqn.params, [value for value, _ in given]
    flag, results = _any(given), [None] * len(eqn.outvars)
    if name in CALLS:
        return _follow(calls.callee(eqn), given)
    if name in ("cond", "select_n") and values[0] is not None:
        cases = [_any(_follow(branch, given[1:])) for branch in params.get("branches", ())]
        cases = cases or [flag for _, flag in given[1:]]
        flag = given[0][1] | jnp.array(cases)[jnp.asarray(values[0], jnp.int32)].any()
    elif name in ("cond", "scan", "while"):
        first = 1 if name == "cond" else params.get("cond_nconsts", 0)
        count = scan_counts(eqn)[0] if name == "scan" else params.get("body_nconsts", len(given))
        inner = given[first : first + count] + [(None, False)] * len(given[first + count :])
        for body in params.get("branches") or [params.get("jaxpr") or params["body_jaxpr"]]:
            flag |= _any(_follow(body, inner))
    elif name in ("dynamic_slice", "gather") and all(x is not None for x in values[1:]):
        flag |= _is_outside(eqn, values[1:])
    if all(x is not None for x in values) and not (eqn.effects or any(nested_programs(eqn))):
        results = calls.bind(eqn, *values)
    return [(result, flag) for result in results]


def _is_outside(eqn: Any, starts: list[Any]) -> Flag:
    room = np.subtract(eqn.invars[0].aval.shape, eqn.params["slice_sizes"])
    if eqn.primitive.name == "gather":
        if eqn.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # the user has chosen
            return False
        starts, room = starts[0], room[list(eqn.params["dimension_numbers"].start_index_map)]
    return ((jnp.asarray(starts) < 0) | (jnp.asarray(starts) > room)).any()


def _any(entries: list[Entry]) -> Flag:
    return functools.reduce(lambda found, entry: found | entry[1], entries, False)
