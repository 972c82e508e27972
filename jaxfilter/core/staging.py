"""Users' functions as pytrees, so that compiled programs are reused and never stale.

`jit` knows a function by its identity. It compiles a fresh lambda again, and misses a change in
what an old one closes over. Here a function is traced on every call, which is cheap. Its numbers
become leaves, and what remains is compared by structure.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfilter.core.calls import nested_programs
from jaxfilter.core.fusion import with_shared_part_apart
from jaxfilter.core.pytree import Module, static

_KEYS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class _Program:
    def __init__(self, jaxpr: Any, outputs: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs, self.structure = outputs, jax.tree.structure(outputs)
        self._key = _structure(jaxpr), self.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Staged(Module):
    """A function for arguments of the shapes and types that it was staged with."""

    numbers: list[Any]
    program: _Program = static()
    timed: bool = static()  # the last argument is t, which all members of a batch share

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        inputs = map(_as_type_of, jaxpr.invars, [*self.numbers, *jax.tree.leaves(args)])
        if self.timed:
            values = with_shared_part_apart(jaxpr, jaxpr.invars[len(self.numbers) : -1], *inputs)
        else:
            values = jax.core.eval_jaxpr(jaxpr, [], *inputs)
        return jax.tree.unflatten(self.program.structure, values)

    @property
    def outputs(self) -> Any:
        """The result, with shapes and types in place of arrays."""
        return self.program.outputs

    def peak_bytes(self) -> int:
        """An estimate of the memory that one call needs."""
        return _peak_bytes(self.program.jaxpr)


def stage(function: Callable[..., Any], *examples: Any, timed: bool = False) -> Staged:
    closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr, numbers = closed.jaxpr, list(closed.consts)
    slots = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        if not (
            isinstance(atom, core.Literal) and jnp.issubdtype(_value(atom).dtype, jnp.floating)
        ):
            return atom
        numbers.append(_value(atom))
        slots.append(core.Var(atom.aval))
        return slots[-1]

    eqns = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(hoist, jaxpr.outvars))
    jaxpr = jaxpr.replace(constvars=[], invars=[*slots, *jaxpr.invars], outvars=outvars, eqns=eqns)
    return Staged(numbers, _Program(jaxpr, outputs), timed)


def _as_type_of(var: Any, value: Any) -> Any:
    dtype = var.aval.dtype
    return value if getattr(value, "dtype", None) == dtype else jnp.asarray(value, dtype)


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _structure(jaxpr: Any) -> Hashable:
    if jaxpr in _KEYS:
        return _KEYS[jaxpr]
    order: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _setting(_value(atom))
        return order.setdefault(atom, len(order))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (eqn.primitive, _setting(eqn.params), *map(name, (*eqn.invars, *eqn.outvars)))
        for eqn in jaxpr.eqns
    )
    _KEYS[jaxpr] = key = _Hashed((inputs, steps, tuple(map(name, jaxpr.outvars))))
    return key


class _Hashed(tuple[Any, ...]):
    """A tuple that remembers its hash, since the keys of large programs are nested in others."""

    def __hash__(self) -> int:
        if "value" not in self.__dict__:
            self.value = super().__hash__()
        return self.value


def _setting(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        inner, consts = getattr(value, "jaxpr", value), getattr(value, "consts", ())
        return _structure(inner), _setting(tuple(consts))
    if isinstance(value, dict):
        return tuple((name, _setting(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if hasattr(value, "call_wrapped"):
        # A custom derivative is wrapped anew in each trace, so it goes by where it was defined.
        return value.debug_info.func_src_info
    if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return value.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing else: compiling again is always safe
    return value


@functools.lru_cache(maxsize=256)
def _peak_bytes(jaxpr: Any) -> int:
    def size(var: Any) -> int:
        return var.aval.size * var.aval.dtype.itemsize if hasattr(var.aval, "size") else 0

    def variables(atoms: Any) -> set[Any]:
        return {atom for atom in atoms if not isinstance(atom, core.Literal)}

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
