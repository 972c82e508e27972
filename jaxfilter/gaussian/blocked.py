"""The blocked update: several time steps of a large dense model as one step of a lifted model.

F P Fᵀ costs O(d³) in each step. But the signals H x of k steps and the state after them are one
linear function of the state before, so a single such product serves all k.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend.operands import Dense
from jaxfilter.core import linalg, loops
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import replace
from jaxfilter.gaussian.initial import Start
from jaxfilter.gaussian.system import Steps

_FEWEST_STATES = 48
_FEWEST_STEPS, _MOST_STEPS = 4, 8


def span(steps: Steps) -> int:
    """The k that suits these prepared steps, or 0 if single steps are as fast."""
    if not steps.constant or steps.c is not None or isinstance(steps.H, PerStep):
        return 0
    series, states = steps.H.shape
    count = min(_MOST_STEPS, states // (4 * series))
    pays = isinstance(steps.moves.F, Dense) and states >= _FEWEST_STATES and count >= _FEWEST_STEPS
    return count if pays and len(steps) >= 8 * count else 0


def lifted(steps: Steps, start: Start) -> tuple[Steps, Start, Bool[Array, ""]]:
    """The lifted model, and whether it is unsound: a variance that grows unchecked for k steps, as
    under an explosive F, would cancel digits that single steps keep."""
    F, H, count = steps.moves.F, steps.H, span(steps)
    (series, states), values = H.shape, count * len(H)

    def extend(carry: Any, at: Array) -> Any:
        """From a known state: F's power, P, and the covariance of x with the signals so far."""
        power, P, cross = carry
        power, P = F @ power, F.sandwich(P) + steps.state_noise
        cross = lax.dynamic_update_slice_in_dim(F @ cross, P @ H.T, at * series, 1)
        return (power, P, cross), (H @ power, H @ cross)

    zeros = jnp.zeros((states, states + values), H.dtype)
    first = jnp.eye(states, dtype=H.dtype), *jnp.split(zeros, [states], 1)
    (power, P, cross), rows = lax.scan(extend, first, jnp.arange(count))
    loadings, lower = (lax.collapse(x, 0, 2) for x in rows)
    noise = jnp.block([[jnp.tril(lower) + jnp.tril(lower, -1).T, cross.T], [cross, P]])
    transition = jnp.pad(jnp.vstack([loadings, power]), ((0, 0), (values, 0)))

    def growth(sizes: Array) -> Array:
        return (sizes.reshape(count, series).max(0) / sizes[:series]).max()

    R = jnp.tile(steps.R, count)
    most = jnp.maximum(growth(linalg.diagonal(lower) + R), growth((loadings**2).sum(1)))
    y, observed, active = (
        x.rows.rows for x in loops.in_blocks((steps.y, steps.observed, steps.active), count)
    )
    long = replace(
        steps,
        F=transition,
        G=None,
        Q=noise,
        H=jnp.eye(values, values + states, dtype=H.dtype),
        R=R,
        y=PerStep(y.reshape(-1, values)),
        observed=PerStep(observed.reshape(-1, values)),
        active=PerStep(active.any(1)),
        nonzero=Pattern.of(np.ones(transition.shape), transition.shape),
    )
    below = (values, 0)
    start = start._replace(
        mean=jnp.pad(start.mean, (below, (0, 0))),
        cov=jnp.pad(start.cov, (below, below)),
        columns=None if start.columns is None else jnp.pad(start.columns, (below, (0, 0))),
        leverage=jnp.pad(start.leverage, below),
    )
    return long, start, ~((most <= linalg.epsilon(H) ** -0.2) & (steps.R > 0).all())
