"""A key for a traced program. Equal keys prove equal values, and equal derivatives of every order.

Whatever cannot be compared gets a key that equals no other, since compiling again is always safe.
"""

import inspect
import os
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilter.backend import calls
from jaxfilter.backend.calls import is_literal
from jaxfilter.backend.compat import opened, trick
from jaxfilter.backend.derivatives import Refusal

_KEYS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
_LIBRARY = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A rule that makes a new rule whenever it runs would lead on for ever.
_MOST_NESTED_RULES = 4

Rules = tuple[Any, ...]  # the custom derivatives that are being looked into


class _Hashed(tuple[Any, ...]):
    """A tuple that remembers its hash, since the keys of large programs are nested in others."""

    def __hash__(self) -> int:
        if "value" not in self.__dict__:
            self.value = super().__hash__()
        return self.value


@trick(plain=lambda jaxpr: object())
def key_of(jaxpr: Any, rules: Rules = ()) -> Hashable:
    if jaxpr in _KEYS:
        return _KEYS[jaxpr]
    order: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if is_literal(atom):
            return _setting(np.asarray(atom.val, atom.aval.dtype), rules)
        return order.setdefault(atom, len(order))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (eqn.primitive, _settings(jaxpr, eqn, rules), *map(name, (*eqn.invars, *eqn.outvars)))
        for eqn in jaxpr.eqns
    )
    key = _Hashed((inputs, steps, tuple(map(name, jaxpr.outvars))))
    return key if rules else _KEYS.setdefault(jaxpr, key)


def _settings(jaxpr: Any, eqn: Any, rules: Rules) -> Hashable:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit" and _LIBRARY in opened(params["jaxpr"]).debug_info.func_src_info:
        return params["jaxpr"]  # `jit` gives equal calls of ours the very same program
    if name not in ("custom_jvp_call", "custom_vjp_call"):
        return _setting(params, rules)
    try:
        return _setting(params["call_jaxpr"], rules), _derivative(jaxpr, eqn, rules)
    except Exception:  # from the user's rule, or from a JAX that holds it in another way
        return object()


def _derivative(jaxpr: Any, eqn: Any, rules: Rules) -> Hashable:
    """A custom rule goes by its own trace. Where it leads back to itself, that trace stands."""
    is_reverse = "bwd" in eqn.params
    rule = eqn.params["bwd"].f if is_reverse else _forward_rule(eqn.params["jvp_jaxpr_fun"])
    if isinstance(rule, Refusal):
        return rule
    if rule in rules or len(rules) == _MOST_NESTED_RULES:
        return rules.index(rule) if rule in rules else object()
    inputs = list(dict.fromkeys(atom for atom in eqn.invars if not is_literal(atom)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn])
    held = eqn.invars[: eqn.params["num_consts"]]

    def differentiate(*values: Any) -> Any:
        def function(*values: Any) -> Any:  # what a rule closes over has no derivative
            pairs = zip(inputs, values, strict=True)
            return calls.run(
                *(lax.stop_gradient(x) if v in held else x for v, x in pairs), jaxpr=alone
            )

        results, linear = (jax.vjp if is_reverse else jax.linearize)(function, *values)
        return linear(results) if is_reverse else linear(*map(_tangent, values))

    traced = jax.make_jaxpr(differentiate)(*(calls.example(var.aval) for var in inputs))
    # With symbolic zeros a rule has other branches, which that trace does not show.
    return _setting(traced, (*rules, rule)), eqn.params["symbolic_zeros"] and rule


def _forward_rule(thunk: Any) -> Any:
    """The user's own function. JAX wraps it once more each time that a program is evaluated."""
    rule = _enclosed(_enclosed(thunk.f)["fn"])["jvp"].f
    is_wrapper = getattr(rule, "__qualname__", "").startswith("lift_jvp.")
    return _forward_rule(_enclosed(rule)["jvp_jaxpr_fun"]) if is_wrapper else rule


def _enclosed(function: Any) -> Mapping[str, Any]:
    return inspect.getclosurevars(function).nonlocals


def _tangent(x: Any) -> Any:
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)


def _setting(value: Any, rules: Rules) -> Hashable:
    if hasattr(value, "eqns"):
        return key_of(opened(value), rules), _setting(tuple(getattr(value, "consts", ())), rules)
    if isinstance(value, dict | tuple | list):
        items = value.items() if isinstance(value, dict) else value
        return tuple(_setting(item, rules) for item in items)
    if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return value.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
