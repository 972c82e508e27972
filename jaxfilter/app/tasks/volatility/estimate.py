"""From one column to its returns, the fitted model and the smoothed volatility."""

from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tables.cells import counted
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.columns import EMPTY, Outcome, time_text, warning_cautions
from jaxfilter.app.tasks.volatility.schema import VolatilityConfig

CELLS = 200


def fit_column(column: pd.Series, config: VolatilityConfig) -> Outcome:
    if column.isna().all():
        return EMPTY
    returns, cautions = column, []
    if config.values == "prices":
        if reason := _why_not_prices(column):
            return Outcome({"status": "invalid_data", "message": reason})
        returns = 100 * np.log(column).diff().iloc[1:]
        if lost := int(returns.isna().sum()):
            cautions.append(f"Gaps in {{}} leave {counted(lost, 'return')} missing.")
    try:
        _check_varies(returns.dropna().to_numpy())
        returns = returns - returns.mean() if config.values == "prices" else returns
        with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
            y = returns.to_numpy().astype(config.precision)
        method = jf.Grid(CELLS)
        with estimates.collected_warnings():  # The fit's status repeats them.
            fit = jf.fit(_build, y, method, start=_start(returns))
        with estimates.collected_warnings() as caught:
            levels = estimates.band_levels(method, config.coverage)
            state = jf.smooth(fit.model, y, method, quantiles=levels)
    except jf.NumericalError as error:
        return Outcome(estimates.failure_record(error))
    # Volatility rises with the state, so its quantiles are those of the state.
    bands = estimates.with_band("volatility", state, config.coverage)
    bands = {name: float(fit.params["beta"]) * np.exp(x / 2) for name, x in bands.items()}
    past = pd.DataFrame({"return": returns} | bands, index=returns.index)
    past = pd.concat([column.rename("data"), past], axis="columns")
    cautions += warning_cautions(caught)
    return Outcome(estimates.fit_record(fit), fit.summary(), past, cautions=cautions)


def _why_not_prices(column: pd.Series) -> str | None:
    wrong = column[column <= 0]
    if wrong.empty:
        return None
    return (
        f"prices must be positive, and the one at {time_text(wrong.index[0])} is "
        f"{wrong.iloc[0]:g}; if these are returns, pass --values returns"
    )


def _check_varies(returns: np.ndarray) -> None:
    if len(returns) <= 3:
        raise jf.NumericalError(jf.Status.TOO_FEW_ROWS)
    # Steady growth gives returns that differ by rounding alone.
    if np.ptp(returns) <= 1e-9 * np.abs(returns).max():
        raise jf.NumericalError(jf.Status.EXACT_FIT)


def _build(params: dict[str, Any]) -> jf.StateSpace:
    return jf.examples.stochastic_volatility(**params)


def _start(returns: pd.Series) -> dict[str, Any]:
    # The mean size is less swayed than the variance by one crash, and zeros do not make it zero.
    size = float(returns.abs().mean()) * np.sqrt(np.pi / 2)
    return {"phi": jf.bounded(0.9, -1, 1), "sigma": jf.positive(0.3), "beta": jf.positive(size)}
