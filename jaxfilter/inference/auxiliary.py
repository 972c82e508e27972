"""A model's auxiliary residuals by name, and the outliers and breaks that they point to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.arguments import specialised
from jaxfilter.backend.programs import compiled
from jaxfilter.core.loops import window
from jaxfilter.core.model import Model
from jaxfilter.core.types import Data
from jaxfilter.gaussian.auxiliary import auxiliary_residuals
from jaxfilter.models.linear import LinearGaussian, as_system

_MOST_FLAGGED = 8


class Flag(NamedTuple):
    noise: str
    row: int
    residual: float


def named_residuals(
    model: Model, y: Data, of_state: list[str], of_y: list[str]
) -> dict[str, Float[Array, "T *k"]]:
    """Noises that share a name share an array. Without names, those of the state are numbered."""
    if not isinstance(model, LinearGaussian):
        raise TypeError("only a linear model with normal noise has auxiliary residuals")
    moves, errors = map(np.asarray, _residuals(specialised(model), y))
    if not of_state and not np.isnan(moves).all():
        of_state = [f"state[{at}]" for at in range(moves.shape[1])]
    names, values = of_state + of_y, np.hstack([moves[:, : len(of_state)], errors])
    return {x: jnp.asarray(values[:, np.equal(names, x)].squeeze()) for x in dict.fromkeys(names)}


@compiled()
def _residuals(model: LinearGaussian, y: Data) -> tuple[Array, Array]:
    return auxiliary_residuals(window(as_system(model, y.dtype), 0, len(y)), y)


def flagged(residuals: dict[str, Any], threshold: float = 3.0) -> list[Flag]:
    """The largest auxiliary residuals. Their neighbours are large too, so each peak counts once."""
    flags = []
    for noise, values in residuals.items():
        if values.ndim > 1:  # among so many, some would be large by chance
            continue
        sizes = np.pad(np.nan_to_num(np.abs(np.asarray(values, float))), 1)
        peaks = (sizes[1:-1] > np.maximum(threshold, sizes[:-2])) & (sizes[1:-1] >= sizes[2:])
        flags += [Flag(noise, int(row), float(values[row])) for row in np.flatnonzero(peaks)]
    # One event shows in several noises, and most in its own.
    largest = {flag.row: flag for flag in sorted(flags, key=lambda flag: abs(flag.residual))}
    return sorted(largest.values(), key=lambda flag: -abs(flag.residual))[:_MOST_FLAGGED]
