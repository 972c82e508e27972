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
from jaxtyping import Array, Bool

from jaxfilter.backend import calls
from jaxfilter.backend.batching import any_in_batch, vectorised
from jaxfilter.backend.compat import trick
from jaxfilter.backend.kernels import run_whole

Observed = Bool[Array, "T n"]


@trick(plain=lambda function, observed, data, model, *_: function(observed, data, model))
def with_shared_gaps(
    function: Callable[..., Any],
    observed: Observed,
    data: Any,
    model: Any,
    shared: Callable[..., Any] | None = None,
    padded: bool = False,
) -> Any:
    """`function(observed, data, model)`, in which only `observed` and `model` shape covariances.

    The first array in `data` must be NaN just where `observed` is False.
    Members with the same gaps run `shared` if it is given, which must have the same result. If it
    is `padded`, it also serves members that end sooner, and gets the gaps of the longest.
    """
    values, structure = jax.tree.flatten((observed, data, model))
    jaxpr, consts, results = calls.traced(function, observed, data, model)
    first, count = len(consts), len(jax.tree.leaves(data))

    def flat(*values: Any) -> list[Any]:
        assert shared is not None
        return jax.tree.leaves(shared(*jax.tree.unflatten(structure, values[first:])))

    own = range(first, first + 1 + count)
    params = {"jaxpr": jaxpr, "own": own, "shared": shared and flat, "padded": padded}
    return jax.tree.unflatten(jax.tree.structure(results), _SHARED.bind(*consts, *values, **params))


def until_last(observed: Observed) -> Bool[Array, " T"]:
    """The time steps up to the last that has an observation. Those after it are padding."""
    times = jnp.arange(len(observed), dtype=jnp.int32)
    # Over more than 32 numbers at once, XLA's maximum does not use vectors.
    last = jnp.where(observed, times[:, None], -1).max(1)
    last = jnp.pad(last, (0, -len(last) % 32), constant_values=-1).reshape(-1, 32).max(1)
    return times <= last.max()


def _batched(values: Any, axes: Any, *, jaxpr: Any, own: range, shared: Any, padded: bool) -> Any:
    found, at = [0] * len(jaxpr.outvars), own[0]

    def given(observed: Observed, values: Any, function: Any = None) -> list[Any]:
        function = function or functools.partial(calls.run, jaxpr=jaxpr)
        return function(*values[:at], observed, *values[at + 1 :])

    def alone(*values: Any) -> list[Any]:
        return given(~jnp.isnan(values[at + 1]), values)

    def one_by_one() -> list[Any]:
        return jax.vmap(functools.partial(vectorised, alone), tuple(axes))(*values)

    if any(axis is not None for place, axis in enumerate(axes) if place not in own):
        return one_by_one(), found
    observed = values[at][None] if axes[at] is None else jnp.moveaxis(values[at], axes[at], 0)
    common = observed.any(0)

    def member(*values: Any) -> list[Any]:
        return given(common, values, shared)

    def together() -> list[Any]:
        return jax.vmap(member, tuple(axes))(*values)

    if axes[at] is None:
        return together(), found
    expected = common & jax.vmap(until_last)(observed)[..., None] if padded else common
    return lax.cond(any_in_batch((observed != expected).any()), one_by_one, together), found


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any, own: range, **_: Any) -> Any:
    def call(function: Any, *values: Any) -> Any:
        def regrouped(observed: Observed, data: Any, model: Any) -> Any:
            return function(*model[0], observed, *data, *model[1])

        model = values[: own.start], values[own.stop :]
        return with_shared_gaps(
            regrouped, values[own.start], values[own.start + 1 : own.stop], model
        )

    return calls.differentiated(
        jaxpr, primals, tangents, call, functools.partial(vectorised, linear=True)
    )


_SHARED = calls.primitive(
    "with_shared_gaps",
    calls.run,
    cpu=run_whole,
    primitive_jvps=_jvp,
    primitive_batchers=_batched,
    dce_rules=functools.partial(calls.pruned_with_twin, "shared"),
)
