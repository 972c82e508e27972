"""The Kalman filters of a whole grid of models, on several series at once.

Covariances depend on the gaps and the regressors, and not on the values. So series that agree in
those are columns of one filter. Time runs in blocks, so that a new length compiles nothing.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import vectorised
from jaxfilter.backend.programs import compiled
from jaxfilter.core import loops
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep
from jaxfilter.core.matrices import Pattern
from jaxfilter.forecasting.candidates import Systems
from jaxfilter.gaussian import recursions
from jaxfilter.gaussian.system import Steps

COLUMNS = 16
_BLOCK = 16

Predictions = tuple[slice, Float[np.ndarray, "G rows C"], Float[np.ndarray, "G rows"]]


def predictions(
    systems: Systems, y: Float[np.ndarray, "T C"], X: Float[np.ndarray, "T k"]
) -> Iterator[Predictions]:
    """For each block of rows: the means of y given the rows before, and their variances over σ².

    The columns have NaN in the same rows.
    """
    (rows, columns), (count, states) = y.shape, systems.H.shape
    end = 0, -rows % _BLOCK
    observed = np.pad(~np.isnan(y[:, :1]), (end, (0, 0)))
    y = np.pad(np.nan_to_num(y), (end, (0, COLUMNS - columns)))
    X = np.pad(X, (end, (states - X.shape[1], 0)))
    nonzero = Pattern.of(systems.F, (states, states))
    state = systems.initial_var[..., None] * np.eye(states), np.zeros((count, states, COLUMNS))
    for first in range(0, rows, _BLOCK):
        block, size = slice(first, first + _BLOCK), min(_BLOCK, rows - first)
        # A wide prior needs the digits, and a saved fit then forecasts alike in either mode.
        with jax.enable_x64(True):
            systems = systems if first else jax.device_put(systems)
            state, (means, variances) = _block(
                nonzero, systems, state, y[block], X[block], observed[block]
            )
        found = np.asarray(means)[:, :size, :columns], np.asarray(variances)[:, :size]
        yield slice(first, first + size), *found


@compiled(settings=1)
def _block(
    nonzero: Pattern,
    systems: Systems,
    state: tuple[Float[Array, "G d d"], Float[Array, "G d C"]],
    y: Float[Array, "rows C"],
    X: Float[Array, "rows d"],
    observed: Bool[Array, "rows 1"],
) -> Any:
    def step(state: Any, now: Steps, _: Array) -> Any:
        (P, means), (h,) = state, now.H
        P, (means,) = recursions.predict(now, P), recursions.predict_means(now, (means,))
        predicted = h @ means, h @ P @ h + now.R[0]
        P, gains = recursions.update(now, P)
        return (P, recursions.update_means(now, gains, (means,))[0][0]), predicted

    def run(system: Systems, state: Any, y: Array, X: Array, observed: Array) -> Any:
        F, Q, H, R, _ = system
        rows = PerStep((H + X)[:, None]), jnp.reshape(R, 1), PerStep(y[:, None]), PerStep(observed)
        steps = Steps(F, None, None, Diagonal(Q), *rows, None, nonzero, False, False)
        return loops.scan(step, state, steps.prepared(), len(y))

    return jax.vmap(lambda *own: vectorised(run, *own, y, X, observed))(systems, state)
