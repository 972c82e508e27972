"""Fitting one column, and turning the fit into rows and figures that need no JAX."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.columns import EMPTY, Outcome, warning_cautions
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.noises import fit_with_noises
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

COMPONENTS = ("trend", "seasonal", "ar", "regression", "signal")


def decompose_column(
    name: str, data: Data, candidates: Sequence[jf.Structural], config: DecomposeConfig
) -> Outcome:
    column = data.targets[name]
    if column.isna().all():
        return EMPTY
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
        y = column.mask(data.unusable).to_numpy().astype(config.precision)
    try:
        with estimates.collected_warnings():  # The fit's status repeats them.
            fit, scores = _best_fit(candidates, data, y, config)
        levels = estimates.band_levels(fit.method, config.coverage)
        # Each of these compiles a program on its first call, and threads let those overlap.
        with estimates.collected_warnings() as caught, ThreadPoolExecutor() as pool:
            text, steps = pool.submit(fit.summary), config.forecast
            ahead = pool.submit(fit.forecast, steps, quantiles=levels) if steps else None
            past = _past(fit.components(quantiles=levels), column, data.unusable, config.coverage)
            text.result()  # The record reuses the programs that the summary compiles.
            record = _record(fit, config) | {"candidates": scores}
        future = None
        if ahead is not None:
            bands = estimates.with_band("forecast", ahead.result(), config.coverage)
            future = pd.DataFrame(bands, index=data.future)
    except jf.NumericalError as error:
        return Outcome(estimates.failure_record(error))
    cautions = warning_cautions(caught)
    if past.filter(COMPONENTS)[past["residual"].notna()].isna().any(axis=None):
        cautions.append("The data of {} do not determine every component; some are blank.")
    return Outcome(record, text.result(), past, future, cautions)


def _best_fit(
    candidates: Sequence[jf.Structural], data: Data, y: np.ndarray, config: DecomposeConfig
) -> tuple[jf.Fit, list[dict[str, Any]]]:
    """Orders are chosen with normal noise, whose likelihoods are exact and comparable."""
    selection = jf.select(candidates, y) if len(candidates) > 1 else None
    chosen = 0 if selection is None else int(selection.index)
    if config.noises:
        fit = fit_with_noises(candidates[chosen], data.regressors, y, config)
    else:
        fit = jf.fit(candidates[0], y) if selection is None else selection.best
    aics = [fit.aic] if selection is None else list(selection.aic)
    return fit, [
        {"trend": family.trend, "ar": family.ar, "aic": float(aic), "chosen": index == chosen}
        for index, (family, aic) in enumerate(zip(candidates, aics, strict=True))
    ]


def _record(fit: jf.Fit, config: DecomposeConfig) -> dict[str, Any]:
    orders = {key: getattr(fit.family, key) for key in ("trend", "seasonal", "harmonics", "ar")}
    return estimates.fit_record(fit) | {
        "model": orders | config.noises,
        "abic": float(fit.abic),
        "coefficients": {name: _coefficient(*pair) for name, pair in fit.coefficients().items()},
        "diagnostics": {
            name: {"statistic": float(statistic), "p_value": float(p_value)}
            for name, (statistic, p_value) in fit.diagnostics().items()
        },
    }


def _coefficient(estimate: Any, error: Any) -> dict[str, float]:
    """An infinite error means that the data leave the estimate arbitrary."""
    value = np.nan if np.isinf(error) else float(estimate)
    return {"estimate": value, "standard_error": float(error)}


def _past(
    components: dict[str, jf.Result], column: pd.Series, unusable: np.ndarray, coverage: float
) -> pd.DataFrame:
    values = {"data": column.to_numpy()}
    for name in COMPONENTS:
        if name in components:
            # Where a regressor is absent, the model holds a stand-in for it.
            unknown = unusable if name in ("regression", "signal") else False
            values |= estimates.with_band(name, components[name], coverage, unknown)
    if "seasonal" in values:
        values["adjusted"] = values["data"] - values["seasonal"]
    values["residual"] = values["data"] - values["signal"]
    return pd.DataFrame(values, index=column.index)
