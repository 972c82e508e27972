"""Forecasts that are normal on the scale of their model, which may be that of logarithms."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxfilter.core.checks import probabilities
from jaxfilter.core.results import Result

Array = Float[Any, "..."]  # of NumPy, where the base class has those of JAX


class Forecast(Result):
    """Its `mean` is the median, which after logarithms is below the expected value."""

    location: Array = dataclasses.field(kw_only=True)
    scale: Array = dataclasses.field(kw_only=True)
    is_logged: Bool[np.ndarray, "..."] = dataclasses.field(kw_only=True)
    floor: Array = dataclasses.field(kw_only=True)

    def quantile(self, level: float) -> Array:
        (level,) = probabilities("level", level)
        return _quantile(level, self.location, self.scale, self.is_logged, self.floor)


def normal_forecast(
    location: Array, scale: Array, is_logged: Any, floor: Any, levels: Any = ()
) -> Forecast:
    is_logged, floor = (np.broadcast_to(x, location.shape) for x in (is_logged, floor))
    own = {"location": location, "scale": scale, "is_logged": is_logged, "floor": floor}
    with np.errstate(over="ignore", invalid="ignore"):
        var = np.where(is_logged, np.expm1(scale**2) * np.exp(2 * location + scale**2), scale**2)
    levels = probabilities("quantiles", levels)
    unknown: Any = np.nan
    stored: Any = [_quantile(level, **own) for level in levels]
    stacked: Any = stored and np.stack(stored, -1)
    return Forecast(
        _quantile(0.5, **own),
        var,
        quantiles=stacked if stored else None,
        levels=levels,
        gaussian=False,
        statistic="median",
        log_likelihood=unknown,
        **own,
    )


def _quantile(level: float, location: Array, scale: Array, is_logged: Any, floor: Array) -> Array:
    value = location + (0 if level == 0.5 else ndtri(level) * scale)
    with np.errstate(over="ignore"):
        return np.maximum(np.exp(value, out=value, where=is_logged), floor)
