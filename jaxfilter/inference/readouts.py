"""What a fit reads out of its smoothed state: components, coefficients and the values in gaps."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfilter import verbs
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import flag
from jaxfilter.core.diagonal import dense
from jaxfilter.core.labels import with_labels
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import by_numpy, replace
from jaxfilter.core.results import Result
from jaxfilter.core.types import Data
from jaxfilter.families.family import Family


def components(
    fit: Any, family: Family, model: Model, quantiles: Sequence[float], centred: bool | None
) -> dict[str, Result]:
    if groups := family.state_groups():
        return {name: _of_states(fit, model, places, quantiles) for name, places in groups.items()}
    names, _, found = smoothed(fit, family, model, quantiles, centred)
    return {
        name: with_labels(_column(found, at), fit.labels, entries=(name,))
        for at, name in enumerate(names)
    }


def smoothed(
    fit: Any,
    family: Family,
    model: Model,
    quantiles: Sequence[float] = (),
    centred: bool | None = None,
) -> tuple[list[str], list[str], Result]:
    """The names of the read-outs and of the coefficients, and all of them in that order."""
    params, steps = fit.params, len(fit.y)
    centred = family.centres if centred is None else flag("centred", centred)
    named = family.centred_readouts(params, steps) if centred else family.readouts(params)
    constant = family.coefficients(params)
    if not (rows := [*named.values(), *constant.values()]):
        raise TypeError(f"{family} has no components, as jf.Structural has; use fit.model")
    xp: Any = jnp if is_traced(rows) else np
    readout = xp.stack(xp.broadcast_arrays(*map(xp.asarray, rows)), axis=-2)
    readout = readout[:steps] if readout.ndim == 3 else readout
    options: Any = {"key": fit.key, "save": "var", "quantiles": quantiles, "readout": readout}
    return [*named], [*constant], verbs.smooth(model, fit.y, fit.method, **options)


def filled(fit: Any, model: Any) -> Result:
    signal = verbs.smooth(model, fit.y, fit.method, key=fit.key, readout=model.observation)
    offset = model.observation_offset
    offset = offset[: len(fit.y)] if np.ndim(offset) > 1 else offset
    found = _with_known(signal, offset, dense(model.observation_cov), fit.y)
    return with_labels(found, fit.labels, data=fit.y)


def _of_states(
    fit: Any, model: Model, places: dict[str, int], quantiles: Sequence[float]
) -> Result:
    readout = np.eye(model.state_size, dtype=fit.y.dtype)[list(places.values())]
    options: Any = {"key": fit.key, "quantiles": quantiles, "readout": readout}
    found = verbs.smooth(model, fit.y, fit.method, **options)
    return with_labels(found, fit.labels, entries=tuple(places))


@jax.jit
def _with_known(signal: Result, offset: Array | None, noise: Array, y: Data) -> Result:
    """Add the mean and any uncorrelated noise, and make what was observed exact."""
    gap = jnp.isnan(y)
    assert signal.cov is not None and signal.var is not None
    mean, var = (
        jnp.where(gap, signal.mean + (0 if offset is None else offset), y),
        (signal.var + jnp.diag(noise)) * gap,
    )
    return replace(
        signal, mean=mean, var=var, cov=(signal.cov + noise) * (gap[..., None] & gap[:, None])
    )


def _column(result: Result, at: int) -> Result:
    rows = {name: getattr(result, name) for name in ("mean", "var", "quantiles")}
    return replace(
        result, **jax.tree.map(lambda array: by_numpy(lambda _, x: x[:, at], array), rows)
    )
