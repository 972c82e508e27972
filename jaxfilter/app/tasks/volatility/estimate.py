"""From one column to its returns, the fitted model and the smoothed volatility."""

from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.columns import EMPTY, Outcome, warning_cautions
from jaxfilter.app.tasks.volatility.closures import on_trading_days
from jaxfilter.app.tasks.volatility.schema import VolatilityConfig
from jaxfilter.labelled.arranging import time_text
from jaxfilter.text import counted

CELLS = 200
# Above 2 there is a variance, and past 200 the errors are as good as normal.
_FREEDOM = 2.0, 200.0


def fit_column(column: pd.Series, future: pd.Index, config: VolatilityConfig) -> Outcome:
    if column.isna().all():
        return EMPTY
    returns, cautions = column, []
    if config.values == "prices":
        if reason := _why_not_prices(column):
            return Outcome({"status": "invalid_data", "message": reason})
        if len(traded := on_trading_days(column)) < len(column):
            column = traded
            cautions.append("Took short gaps in {} as days when the market was closed.")
        returns = 100 * np.log(column).diff().iloc[1:]
        if lost := int(returns.isna().sum()):
            cautions.append(f"Gaps in {{}} leave {counted(lost, 'return')} missing.")
    try:
        _check_varies(returns.dropna().to_numpy())
        returns = returns - returns.mean() if config.values == "prices" else returns
        with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the fit.
            y = returns.to_numpy().astype(config.precision)
        # Leverage needs a new kernel in each row, whose cost is the square of the cells.
        method = jf.Grid(CELLS // 2 if config.leverage else CELLS)
        whole = np.pad(y, (0, len(future)), constant_values=np.nan)
        before = np.pad(whole[:-1], (1, 0), constant_values=np.nan) if config.leverage else None
        inputs = None if before is None else before[: len(y)]
        with estimates.collected_warnings():  # The fit's status repeats them.
            fit = jf.fit(_build, y, method, start=_start(returns, config), inputs=inputs)
        with estimates.collected_warnings() as caught:
            levels = estimates.band_levels(method, config.coverage)
            state = jf.smooth(fit.model, whole, method, quantiles=levels, inputs=before)
            ahead = len(future) and jf.forecast(
                fit.model, y, len(future), method, quantiles=levels, inputs=before
            )
    except jf.NumericalError as error:
        return Outcome(estimates.failure_record(error))
    # Volatility rises with the state, so its quantiles are those of the state.
    bands = estimates.with_band("volatility", state, config.coverage)
    bands = {name: float(fit.params["beta"]) * np.exp(x / 2) for name, x in bands.items()}
    rows = pd.DataFrame(bands, index=returns.index.append(future) if len(future) else returns.index)
    parts = [column.rename("data"), returns.rename("return"), rows.iloc[: len(y)]]
    past, later = pd.concat(parts, axis="columns"), None
    if isinstance(ahead, jf.Result):
        later = rows.iloc[len(y) :].assign(
            **estimates.with_band("forecast", ahead, config.coverage)
        )
    cautions += warning_cautions(caught)
    return Outcome(estimates.fit_record(fit), fit.summary(), past, later, cautions)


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


def _start(returns: pd.Series, config: VolatilityConfig) -> dict[str, Any]:
    # The mean size is less swayed than the variance by one crash, and zeros do not make it zero.
    size = float(returns.abs().mean()) * np.sqrt(np.pi / 2)
    start = {"phi": jf.bounded(0.9, -1, 1), "sigma": jf.positive(0.3), "beta": jf.positive(size)}
    start |= {"df": jf.bounded(12.0, *_FREEDOM)} if config.errors == "t" else {}
    return start | ({"rho": jf.bounded(0.0, -1, 1)} if config.leverage else {})
