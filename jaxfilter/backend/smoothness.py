"""Where a traced function jumps, which a derivative does not show.

Each value is marked with the inputs that it depends on, as bit masks.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxfilter.backend.calls import CALLS, callee, is_literal, nested_programs, scan_counts
from jaxfilter.backend.compat import opened

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CHOICES = {"argmax", "argmin", "while", "flattened"}
_FLAT = {"floor", "ceil", "round", "sign", "stop_gradient"}
# Their authors have said what the derivative is.
_TRUSTED = {"custom_jvp_call", "custom_vjp_call"}


class _Mark(NamedTuple):
    reached: int = 0  # in any way
    real: int = 0  # through real numbers alone
    smooth: int = 0  # and by steps with a derivative


class Jumps(NamedTuple):
    """Each is a mask of inputs."""

    blind: int  # the result depends on them, but only through jumps
    meeting: int  # they meet a jump somewhere
    choosing: int  # they set the chances of a choice that the noise makes


@functools.lru_cache(maxsize=256)
def jumps(jaxpr: Any, noise: int) -> Jumps:
    """`noise` is the place of the random input."""
    found = {"meeting": 0, "choosing": 0}

    def note(name: str, marks: list[_Mark]) -> None:
        both = _union(marks)
        found["meeting"] |= both.real
        if name in _CHOICES and both.reached >> noise & 1:
            found["choosing"] |= both.real
        for one, other in (marks, marks[::-1]) if name in _COMPARISONS else ():
            found["choosing"] |= (other.real & ~one.real) * (one.reached >> noise & 1)

    def run(program: Any, marks: list[_Mark]) -> list[_Mark]:
        program = opened(program)
        known = dict(zip(program.invars, marks, strict=True))

        def read(atoms: Any) -> list[_Mark]:
            return [_Mark() if is_literal(a) else known.get(a, _Mark()) for a in atoms]

        for eqn in program.eqns:
            for var, mark in zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True):
                is_real = jnp.issubdtype(var.aval.dtype, jnp.inexact)
                known[var] = mark if is_real else _Mark(mark.reached)
        return read(program.outvars)

    def loop(body: Any, marks: list[_Mark], first: int, count: int) -> list[_Mark]:
        while True:
            results, carry = run(body, marks), marks[first : first + count]
            wider = [_union(pair) for pair in zip(carry, results, strict=False)]
            if wider == carry:
                return carry + results[count:]
            marks[first : first + count] = wider

    def apply(eqn: Any, marks: list[_Mark]) -> list[_Mark]:
        name, params, both = eqn.primitive.name, eqn.params, _union(marks)
        if name == "jit" and params["name"] == "searchsorted":  # as in `random.choice`
            edges, value, *_ = marks
            found["meeting"] |= both.real
            found["choosing"] |= edges.real * (value.reached >> noise & 1)
            return [_Mark(both.reached)]
        if name in CALLS - _TRUSTED:
            return run(callee(eqn), marks)
        if name == "scan":
            return loop(params["jaxpr"], marks, *scan_counts(eqn))
        if name == "cond":
            sides = [run(side, marks[1:]) for side in nested_programs(eqn)]
            return [_union([marks[0], *cases]) for cases in zip(*sides, strict=True)]
        if name == "while":
            tests, first = params["cond_nconsts"], params["body_nconsts"]
            carry = loop(params["body_jaxpr"], marks[tests:], first, len(eqn.outvars))
            (going,) = run(params["cond_jaxpr"], marks[:tests] + carry)
            note(name, [_Mark(going.reached, going.reached & both.real)])
            return [_union([mark, going]) for mark in carry]
        is_cast = name == "convert_element_type" and not jnp.issubdtype(
            params["new_dtype"], jnp.inexact
        )
        if name in _COMPARISONS | _CHOICES | _FLAT or is_cast:
            note(name, marks)
            both = both._replace(smooth=0)
        return [both] * len(eqn.outvars)

    result = _union(run(jaxpr, [_Mark(*[1 << at] * 3) for at in range(len(jaxpr.invars))]))
    return Jumps(result.reached & ~result.smooth, **found)


def _union(marks: Any) -> _Mark:
    return _Mark(*(functools.reduce(operator.or_, masks) for masks in zip(*marks, strict=True)))
