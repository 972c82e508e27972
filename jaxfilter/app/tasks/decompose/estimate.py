"""Fitting one column, and turning the fit into rows and figures that need no JAX."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks import estimates, hints
from jaxfilter.app.tasks.columns import EMPTY, Outcome, warning_cautions
from jaxfilter.app.tasks.decompose.candidates import Candidate
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.noises import method_for
from jaxfilter.app.tasks.decompose.printed import seasons_of
from jaxfilter.app.tasks.decompose.rows import future_rows, past_rows
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig
from jaxfilter.core.pytree import replace
from jaxfilter.inference.auxiliary import flagged
from jaxfilter.labelled.arranging import time_text


def decompose_column(
    name: str, data: Data, candidates: Sequence[Candidate], config: DecomposeConfig
) -> Outcome:
    column = data.targets[name]
    if column.isna().all():
        return EMPTY
    try:
        with estimates.collected_warnings():  # The fit's status repeats them.
            fit, choice = _best_fit(candidates, _modelled(column, data, config), config)
    except ValueError as error:
        return Outcome({"status": "invalid_data", "message": str(error)})
    except jf.NumericalError as error:
        return Outcome(estimates.failure_record(error))
    levels, is_normal = estimates.band_levels(fit.method, config.coverage), fit.method.gaussian
    try:
        # Each of these compiles a program on its first call, and threads let those overlap.
        with estimates.collected_warnings() as caught, ThreadPoolExecutor() as pool:
            text = pool.submit(
                fit.summary, robust=config.robust, lags=config.lags, auxiliary=is_normal
            )
            ahead = pool.submit(future_rows, fit, levels, data, config)
            past = past_rows(fit, levels, column, data, config)
            text.result()  # The rest reuses the programs that the summary compiles.
            record = _record(fit, config) | choice
            if not config.noises:
                past["error"] = np.asarray(fit.residuals())[:, 0]
        future = ahead.result()
    except jf.NumericalError as error:
        return Outcome(estimates.failure_record(error))
    periods = [period for period, _ in seasons_of(choice["model"])]
    cautions = warning_cautions(caught)
    if not (data.regressors or data.drifting or config.cycle or config.cycle_period):
        cautions += hints.for_decompose(column, data.season, periods, choice["model"])
    if past.filter(regex="_lower$")[past["residual"].notna()].isna().any(axis=None):
        cautions.append("The data of {} do not determine every component; some are blank.")
    return Outcome(record, text.result(), past, future, cautions)


def _modelled(column: pd.Series, data: Data, config: DecomposeConfig) -> pd.Series:
    column, is_whole = column.mask(data.unusable), column % 1 == 0
    if config.log or config.counts:
        need = "--log needs values above 0" if config.log else "counts must be whole and 0 or more"
        wrong = column[(column <= 0) if config.log else (column < 0) | column.notna() & ~is_whole]
        for time, value in wrong.items():
            raise ValueError(f"{need}, and the one at {time_text(time)} is {value:g}")
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
        return (np.log(column) if config.log else column).astype(config.precision)


def _best_fit(
    candidates: Sequence[Candidate], y: pd.Series, config: DecomposeConfig
) -> tuple[jf.Fit, dict[str, Any]]:
    """Orders are chosen with normal noise, whose likelihoods are exact and comparable."""
    selection, normal = None, y
    if config.counts:
        response = candidates[0].family.response(1.0)
        exposure = getattr(response.exposure, "rows", np.ones((len(y), 1)))[: len(y), 0]
        normal = replace(response, exposure=exposure).linked(y.mask(exposure == 0).to_numpy())
    if len(candidates) > 1:
        selection = jf.select([candidate.normal for candidate in candidates], normal)
    chosen = candidates[0 if selection is None else selection.index]
    if config.noises:
        method = method_for(chosen.normal, chosen.states, config)
        fit = jf.fit(chosen.family, y, method, key=jax.random.key(config.seed))
    else:
        fit = jf.fit(chosen.family, y) if selection is None or config.counts else selection.best
    aics = [fit.aic] if selection is None else list(selection.aic)
    scores = [
        {"trend": x.model["trend"], "ar": x.model["ar"], "aic": float(aic), "chosen": x is chosen}
        for x, aic in zip(candidates, aics, strict=True)
    ]
    return fit, {"model": chosen.model, "candidates": scores}


def _record(fit: jf.Fit, config: DecomposeConfig) -> dict[str, Any]:
    flags = flagged(fit.auxiliary_residuals()) if fit.method.gaussian else []
    return estimates.fit_record(fit) | {
        "abic": float(fit.abic),
        "aicc": float(fit.aicc),
        "bic": float(fit.bic),
        "coefficients": {name: _coefficient(*pair) for name, pair in fit.coefficients().items()},
        "estimates": {n: row._asdict() for n, row in fit.estimates(robust=config.robust).items()},
        "diagnostics": {
            name: test._asdict() | ({"lags": test.lags} if test.lags else {})
            for name, test in fit.diagnostics(config.lags).items()
        },
        "auxiliary_residuals": [
            {"noise": noise, "time": fit.labels.of_row(row), "z": z} for noise, row, z in flags
        ],
    }


def _coefficient(estimate: Any, error: Any) -> dict[str, float]:
    """An infinite error means that the data leave the estimate arbitrary."""
    value = np.nan if np.isinf(error) else float(estimate)
    return {"estimate": value, "standard_error": float(error)}
