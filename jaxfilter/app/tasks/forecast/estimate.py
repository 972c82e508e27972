"""From a fit of the stationary series back to filled and forecast columns in their own units."""

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks.estimates import with_band
from jaxfilter.app.tasks.forecast.data import Data


def filled_and_forecast(
    fit: jf.Fit, data: Data, future: pd.Index, coverage: float
) -> dict[str, pd.DataFrame]:
    """Return, for each column, its data and its estimates over the past and the future."""
    model, rows = _in_levels(fit, data.differenced), len(data.table)
    levels = np.pad(data.levels, ((0, len(future)), (0, 0)), constant_values=np.nan)
    # Smoothing rows that are all missing forecasts them.
    result = jf.smooth(model, levels.astype(fit.y.dtype), save="var", readout=model.observation)
    frames = {}
    for at, name in enumerate(data.table):
        band = pd.DataFrame(with_band("", result, coverage, entry=at))
        with np.errstate(over="ignore"):
            band = np.exp(band) if data.logged[at] else band
        known = data.known[name]
        past = band[:rows].set_axis(known.index).mask(known.notna(), known, axis=0)
        withheld = data.table[name].where(known.isna())
        past = pd.DataFrame({"data": known, "withheld": withheld}).join(past.add_prefix("filled"))
        frames[name] = pd.concat([past, band[rows:].set_axis(future).add_prefix("forecast")])
    return frames


def _in_levels(fit: jf.Fit, differenced: np.ndarray) -> jf.LinearGaussian:
    """Add a state for each column, which sums its changes or copies its value.

    A gap is then filled from the levels on both its sides, which the changes alone have lost.
    """
    model = fit.model
    assert isinstance(model, jf.LinearGaussian)
    F, G, H = map(np.asarray, (model.transition, model.noise_loading, model.observation))
    series, states = H.shape
    return jf.LinearGaussian(
        transition=np.block([[F, np.zeros((states, series))], [H @ F, np.diag(differenced)]]),
        transition_offset=np.append(np.zeros(states), fit.params["mean"]),
        transition_cov=model.transition_cov,
        noise_loading=np.vstack([G, H @ G]),
        observation=np.eye(series, states + series, states),
        observation_cov=model.observation_cov,
        initial_cov="stationary",
        diffuse=np.append(np.zeros(states, bool), differenced),
    )
