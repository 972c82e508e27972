"""Users' functions as pytrees, so that compiled programs are reused and never stale.

`jit` knows a function by its identity. It compiles a fresh lambda again, and misses a change in
what an old one closes over. Here a function is traced on every call, which is cheap. Its numbers
become leaves, and what remains is compared by structure.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfilter.backend import calls, compat
from jaxfilter.backend.calls import is_literal, nested_programs
from jaxfilter.backend.compat import trick
from jaxfilter.backend.equality import key_of
from jaxfilter.backend.fusion import with_shared_part_hoisted
from jaxfilter.backend.indexing import overruns
from jaxfilter.backend.sharding import without_mesh


class _Program:
    def __init__(self, jaxpr: Any, outputs: Any, timed: bool) -> None:
        self.jaxpr, self.timed = jaxpr, timed
        self.outputs, self.structure = outputs, jax.tree.structure(outputs)
        self._key = key_of(jaxpr), self.structure, timed
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A function for arguments of the shapes and types that it was staged with."""

    numbers: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        inputs = map(_as_type_of, jaxpr.invars, [*self.numbers, *jax.tree.leaves(args)])
        if self.program.timed:
            values = with_shared_part_hoisted(jaxpr, jaxpr.invars[len(self.numbers) : -1], *inputs)
        else:
            values = jax.core.eval_jaxpr(jaxpr, [], *inputs)
        return jax.tree.unflatten(self.program.structure, values)

    @property
    def outputs(self) -> Any:
        """The result, with shapes and types in place of arrays."""
        return self.program.outputs

    def overruns(self, t: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the result at time `t` rests on a read past the end of an array."""
        jaxpr = self.program.jaxpr
        unknown = [None] * (len(jaxpr.invars) - len(self.numbers) - 1)
        numbers = map(_as_type_of, jaxpr.invars, self.numbers)
        return overruns(jaxpr, [*numbers, *unknown, t])

    def peak_bytes(self) -> int:
        """An estimate of the memory that one call needs."""
        return _peak_bytes(self.program.jaxpr)


def stage(function: Callable[..., Any], *examples: Any, timed: bool = False) -> Staged:
    """With `timed`, the last argument is t, which all members of a batch share."""
    with without_mesh():
        jaxpr, numbers, outputs = calls.traced(lambda *args: function(*args), *examples)
    jaxpr, literals = _without_literals(jaxpr)
    return Staged([*literals, *numbers], _Program(jaxpr, outputs, timed))


@trick(plain=lambda jaxpr: (jaxpr, []))
def _without_literals(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Its floating literals become its first arguments, so that new ones compile nothing."""
    slots: dict[Any, np.ndarray] = {}

    def hoist(atom: Any) -> Any:
        if not (is_literal(atom) and jnp.issubdtype(atom.aval.dtype, jnp.floating)):
            return atom
        slots[slot := compat.Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)
        return slot

    eqns = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(hoist, jaxpr.outvars))
    hoisted = jaxpr.replace(invars=[*slots, *jaxpr.invars], outvars=outvars, eqns=eqns)
    return hoisted, list(slots.values())


def _as_type_of(var: Any, value: Any) -> Any:
    dtype = var.aval.dtype
    return value if getattr(value, "dtype", None) == dtype else jnp.asarray(value, dtype)


@functools.lru_cache(maxsize=256)
def _peak_bytes(jaxpr: Any) -> int:
    def size(var: Any) -> int:
        return var.aval.size * var.aval.dtype.itemsize if hasattr(var.aval, "size") else 0

    def variables(atoms: Any) -> set[Any]:
        return {atom for atom in atoms if not is_literal(atom)}

    inputs = {*jaxpr.constvars, *jaxpr.invars}
    live = variables(jaxpr.outvars) - inputs
    peak = held = sum(map(size, live))
    for eqn in reversed(jaxpr.eqns):
        needed = variables(eqn.invars) - inputs - live
        held += sum(map(size, needed))
        peak = max(peak, held + max(map(_peak_bytes, nested_programs(eqn)), default=0))
        made = live.intersection(eqn.outvars)
        held -= sum(map(size, made))
        live -= made
        live |= needed
    return peak
