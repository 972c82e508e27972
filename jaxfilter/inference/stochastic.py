"""Minimising a noisy function, such as a particle likelihood, from its noisy gradients.

One loop runs three stages, with a new key in each turn. Adam descends, and its later points are
averaged. Pairs of probes on either side of that average give the curvature. Turns at the average
itself give the value, and the gradient by which convergence is judged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.core.linalg import diagonal
from jaxfilter.core.pytree import cast, choose
from jaxfilter.inference.minimise import Minimum, judge, unmeasured
from jaxfilter.inference.searches import Point

_MOST_PROBED = 20
_PAIRS, _FINAL_TURNS = 4, 16
# In units of log-likelihood. Within this of the maximum, a point is about a standard error from it.
_TOLERANCE = 0.5


class _Averaging(NamedTuple):
    x: Float[Array, " k"]
    memory: Any
    average: Float[Array, " k"]
    # For each axis, the sums of offset × gradient and of offset², from which the curvature follows.
    moments: Float[Array, "k k"]
    squares: Float[Array, " k"]
    reach: Float[Array, " k"]


def minimise_noisy(
    function: Callable[[Array, PRNGKeyArray], Array],
    start: Float[Array, " k"],
    optimizer: Any,
    steps: int,
    key: PRNGKeyArray,
) -> tuple[Minimum, Int[Array, ""]]:
    size, axes = len(start), jnp.arange(len(start))
    probes = 2 * _PAIRS * size if size <= _MOST_PROBED else 0
    if optimizer is None:
        import optax  # Deferred, as a fit that is loaded from the cache never needs it.

        optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps, alpha=0.1), b1=0.7, b2=0.9)

    def turn(state: _Averaging, at: Array) -> tuple[_Averaging, Point]:
        descending, probe = at < steps, at - steps
        probing, second = ~descending & (probe < probes), probe % 2 == 1
        on_axis = probing & (axes == probe // 2 % size)
        offset = jnp.where(second, -1, 1) * state.reach * on_axis
        x = jnp.where(descending, state.x, state.average + offset)
        # The two probes of a pair share a key, so that some of their noise cancels.
        draw = jax.random.fold_in(key, at - (probing & second))
        new = Point(x, *jax.value_and_grad(function)(x, draw))

        move, memory = optimizer.update(new.gradient, state.memory, x)
        retreat = (start + x) / 2, state.memory
        after, memory = choose(new.is_finite, cast((x + move, memory), x.dtype), retreat)
        average = state.average + (x - state.average) / jnp.maximum(at - steps // 2 + 1, 1)
        descended = state._replace(x=after, memory=memory, average=average.astype(x.dtype))

        if not probes:
            return choose(descending, descended, state), new
        moments = state.moments + jnp.outer(offset, jnp.where(probing, new.gradient, 0))
        squares = state.squares + offset**2
        error = lax.rsqrt(jnp.abs(diagonal(moments)) / squares)
        reach = jnp.where(on_axis & second, jnp.fmin(error, 0.5), state.reach)
        return choose(descending, descended, _Averaging(*state[:3], moments, squares, reach)), new

    zeros = jnp.zeros((size, size) if probes else (size, 1), start.dtype)
    state = _Averaging(
        start, cast(optimizer.init(start), start.dtype), start, zeros, 0 * start, 0 * start + 0.1
    )
    turns = steps + probes + _FINAL_TURNS
    state, points = lax.scan(turn, state, jnp.arange(turns))
    values, gradients = points.value[-_FINAL_TURNS:], points.gradient[-_FINAL_TURNS:]
    # It is the likelihood that a particle filter estimates without bias, not its logarithm.
    value = jnp.log(_FINAL_TURNS) - jax.nn.logsumexp(-values)
    point = Point(state.average, value.astype(start.dtype), gradients.mean(0))
    if not probes:
        noise = gradients.var(0, ddof=1).sum() / _FINAL_TURNS
        level = point.gradient @ point.gradient < 2 * noise
        return unmeasured(point, level), jnp.int32(turns)
    hessian = (state.moments + state.moments.T) / (state.squares + state.squares[:, None])
    return judge(point, hessian, _TOLERANCE, flat=_TOLERANCE, blur=0.02)[0], jnp.int32(turns)
