"""A fit's components and forecast as rows, in the units of the data."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfilter as jf
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

# Where a regressor is absent, the model holds a stand-in for it.
_NEED_REGRESSORS = "regression", "drifting", "signal"


def past_rows(
    fit: jf.Fit, levels: tuple[float, ...], column: pd.Series, data: Data, config: DecomposeConfig
) -> pd.DataFrame:
    """With logs or counts, the trend and the signal are levels, and the other parts factors."""

    def with_band(name: str, estimate: jf.Result, prefix: str = "") -> dict[str, np.ndarray]:
        unknown = data.unusable if name in _NEED_REGRESSORS else False
        bands = estimates.with_band(prefix + name, estimate, config.coverage, unknown)
        is_share = config.distribution == "binomial" and name in ("trend", "signal")
        inverse = expit if is_share else np.exp if multiplies else np.asarray
        size = data.exposure[: len(column)] if name == "signal" and data.exposure is not None else 1
        with np.errstate(over="ignore"):
            return {heading: inverse(x) * size for heading, x in bands.items()}

    multiplies, values = config.log or config.counts, {"data": column.to_numpy()}
    for name, estimate in (parts := fit.components(quantiles=levels)).items():
        values |= with_band(name, estimate)
    seasons = [values[name] for name in parts if name.startswith("seasonal")]
    if seasons and config.distribution != "binomial":
        removed = (np.divide if multiplies else np.subtract).reduce([values["data"], *seasons])
        values["adjusted"] = removed
    values["residual"] = values["data"] - values["signal"]
    if fit.family and not fit.family.centres and {"trend", "regression"} <= parts.keys():
        centred = fit.components(quantiles=levels, centred=True)
        for name in ("trend", "regression"):
            values |= with_band(name, centred[name], "centred_")
    return pd.DataFrame(values, index=column.index)


def future_rows(
    fit: jf.Fit, levels: tuple[float, ...], data: Data, config: DecomposeConfig
) -> pd.DataFrame | None:
    if not config.forecast:
        return None
    ahead = fit.forecast(config.forecast, quantiles=levels)
    rows = pd.DataFrame(estimates.with_band("forecast", ahead, config.coverage), index=data.future)
    if config.counts:
        rows["forecast_mean"] = np.asarray(ahead.mean)[:, 0]
    with np.errstate(over="ignore"):
        return np.exp(rows) if config.log else rows
