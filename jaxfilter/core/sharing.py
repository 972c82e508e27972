"""One model and many sequences under `vmap`: covariances once, for all that have the same gaps.

Covariances depend on the model and on which entries are missing, never on the values. But the gaps
are read from the data, so `vmap` would give every member covariances of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from jaxfilter.core import calls
from jaxfilter.core.batching import any_in_batch, vectorised

Observed = Bool[Array, "T n"]


def with_shared_gaps(
    function: Callable[..., Any],
    observed: Observed,
    data: Any,
    model: Any,
    padded: Callable[..., Any] | None = None,
) -> Any:
    """`function(observed, data, model)`, in which only `observed` and `model` shape covariances.

    Members of unequal length can share too, through `padded(common, observed, data, model)`. It
    gets the gaps of the longest member, and must give the same result.
    """
    values, structure = jax.tree.flatten((observed, data, model))
    jaxpr, consts, results = calls.traced(function, observed, data, model)
    first, count = len(consts), len(jax.tree.leaves(data))

    def flat(common: Observed, *values: Any) -> list[Any]:
        assert padded is not None
        return jax.tree.leaves(padded(common, *structure.unflatten(values[first:])))

    params = {"jaxpr": jaxpr, "own": range(first, first + 1 + count), "padded": padded and flat}
    return results.unflatten(_SHARED.bind(*consts, *values, **params))


def until_last(observed: Observed) -> Bool[Array, " T"]:
    """The time steps up to the last that has an observation. Those after it are padding."""
    times = jnp.arange(len(observed), dtype=jnp.int32)
    return times <= jnp.where(observed, times[:, None], -1).max()


def _alone(*values: Any, jaxpr: Any, **_: Any) -> list[Any]:
    return vectorised(functools.partial(calls.run, jaxpr=jaxpr), *values)


def _batched(values: Any, axes: Any, *, jaxpr: Any, own: range, padded: Any) -> Any:
    found, at = [0] * len(jaxpr.outvars), own[0]

    def apart() -> list[Any]:
        return jax.vmap(functools.partial(_alone, jaxpr=jaxpr), tuple(axes))(*values)

    if any(axis is not None for place, axis in enumerate(axes) if place not in own):
        return apart(), found
    observed = values[at][None] if axes[at] is None else jnp.moveaxis(values[at], axes[at], 0)
    common = observed.any(0)

    def member(*values: Any) -> list[Any]:
        if padded:
            return padded(common, *values)
        return calls.run(*values[:at], common, *values[at + 1 :], jaxpr=jaxpr)

    def together() -> list[Any]:
        return jax.vmap(member, tuple(axes))(*values)

    if axes[at] is None:
        return together(), found
    expected = common & jax.vmap(until_last)(observed)[..., None] if padded else common
    return lax.cond(any_in_batch((observed != expected).any()), apart, together), found


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, own: range, padded: Any) -> Any:
    def call(function: Any, *values: Any) -> Any:
        def regrouped(observed: Observed, data: Any, model: Any) -> Any:
            return function(*model[0], observed, *data, *model[1])

        model = values[: own.start], values[own.stop :]
        return with_shared_gaps(
            regrouped, values[own.start], values[own.start + 1 : own.stop], model
        )

    return calls.differentiated(jaxpr, primals, tangents, call, vectorised)


_SHARED = calls.primitive("with_shared_gaps", calls.run)
mlir.register_lowering(_SHARED, mlir.lower_fun(calls.run))
ad.primitive_jvps[_SHARED], batching.primitive_batchers[_SHARED] = _jvp, _batched
