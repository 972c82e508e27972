"""Fitting one column, and turning the fit into rows and figures that need no JAX."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

COMPONENTS = ("trend", "seasonal", "ar", "regression", "signal")


@dataclass(frozen=True)
class Decomposition:
    """The outcome for one column. Only ``record`` is filled if the fit failed.

    Attributes:
        record: Its entry in summary.json.
        text: The fit's own summary.
        past: The data and the components with their bands, indexed by time.
        future: The forecast with its band, indexed by time, if one was asked for.
    """

    record: dict[str, Any]
    text: str = ""
    past: pd.DataFrame | None = None
    future: pd.DataFrame | None = None


def decompose_column(
    name: str, data: Data, candidates: Sequence[jf.Structural], config: DecomposeConfig
) -> Decomposition:
    column = data.targets[name]
    if column.isna().all():
        return Decomposition({"status": "empty", "message": "the column has no values"})
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
        y = column.mask(data.unusable).to_numpy().astype(config.precision)
    try:
        with warnings.catch_warnings():
            # The record says so, and the report names the column.
            warnings.simplefilter("ignore", jf.ConvergenceWarning)
            fit, scores = _best_fit(candidates, y)
        # Each of these compiles a program on its first call, and threads let those overlap.
        with ThreadPoolExecutor() as pool:
            text = pool.submit(fit.summary)
            ahead = pool.submit(fit.forecast, config.forecast) if config.forecast else None
            past, future = _past(fit, column, data.unusable, config.coverage), None
        if ahead is not None:
            bands = _with_band("forecast", ahead.result(), config.coverage)
            future = pd.DataFrame(bands, index=data.future)
    except jf.NumericalError as error:
        return Decomposition({"status": error.status.name.lower(), "message": str(error)})
    return Decomposition(_record(fit) | {"candidates": scores}, text.result(), past, future)


def _best_fit(
    candidates: Sequence[jf.Structural], y: np.ndarray
) -> tuple[jf.Fit, list[dict[str, Any]]]:
    if len(candidates) == 1:
        fit = jf.fit(candidates[0], y)
        aics, chosen = [fit.aic], 0
    else:
        selection = jf.select(candidates, y)
        fit, aics, chosen = selection.best, list(selection.aic), int(selection.index)
    return fit, [
        {"trend": family.trend, "ar": family.ar, "aic": float(aic), "chosen": index == chosen}
        for index, (family, aic) in enumerate(zip(candidates, aics, strict=True))
    ]


def _record(fit: jf.Fit) -> dict[str, Any]:
    status, family = jf.Status(int(fit.status)), fit.family
    return {
        "status": status.name.lower(),
        "message": status.message if status else None,
        "converged": bool(fit.converged),
        "model": {key: getattr(family, key) for key in ("trend", "seasonal", "harmonics", "ar")},
        "observations": int(fit.observations),
        "params": dict(fit.params),
        "standard_errors": dict(fit.standard_errors),
        "log_likelihood": float(fit.log_likelihood),
        "aic": float(fit.aic),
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


def _past(fit: jf.Fit, column: pd.Series, unusable: np.ndarray, coverage: float) -> pd.DataFrame:
    values = {"data": column.to_numpy()}
    components = fit.components()
    for name in COMPONENTS:
        if name in components:
            # Where a regressor is absent, the model holds a stand-in for it.
            unknown = unusable if name in ("regression", "signal") else False
            values |= _with_band(name, components[name], coverage, unknown)
    if "seasonal" in values:
        values["adjusted"] = values["data"] - values["seasonal"]
    values["residual"] = values["data"] - values["signal"]
    return pd.DataFrame(values, index=column.index)


def _with_band(
    name: str, estimate: jf.Result, coverage: float, unknown: np.ndarray | bool = False
) -> dict[str, np.ndarray]:
    """Return the mean and the band's ends, with NaN where the data do not determine them."""
    parts = [np.asarray(part).ravel() for part in (estimate.mean, *estimate.interval(coverage))]
    blank = unknown | np.isinf(np.asarray(estimate.std).ravel())
    return {
        name + suffix: np.where(blank, np.nan, part)
        for suffix, part in zip(("", "_lower", "_upper"), parts, strict=True)
    }
