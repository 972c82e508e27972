"""Notes on what would clearly suit a column better than the model that was fitted to it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfilter.core.labels import Labels
from jaxfilter.forecasting import advice
from jaxfilter.forecasting.histories import History
from jaxfilter.forecasting.trials import calendar_seasons

_MOST_ROWS = 20_000


def lacking_season(
    column: pd.Series, season: float | None, periods: Sequence[float]
) -> float | None:
    column = column.iloc[-_MOST_ROWS:]
    y = column.to_numpy(float)
    possible = calendar_seasons(History(y[:, None], Labels.of(column), season))
    return advice.lacking_season(y, periods, possible)


def favours_logs(column: pd.Series, period: float | None) -> bool:
    return advice.favours_logs(column.to_numpy(float), period)


def for_decompose(
    column: pd.Series, season: float | None, periods: Sequence[float], model: dict[str, object]
) -> list[str]:
    """Sentences with {} in place of the column's name. ``model`` is as in summary.json."""
    notes, shortest = [], min(periods, default=None)
    if not (model.get("log") or model.get("counts")) and favours_logs(column, shortest):
        notes.append(
            "The changes of {} grow with its level, so logarithms would fit better; try --log, or "
            "the command auto."
        )
    if model.get("log"):
        column = np.log(column)
    is_walk = model["trend"] == 1 and not model.get("drift")
    if is_walk and advice.has_drift(column.to_numpy(float), shortest):
        notes.append(
            "{} moves steadily one way, but a trend of order 1 forecasts no change; try --drift."
        )
    if period := lacking_season(column, season, periods):
        flags = " ".join(f"--seasonal {x:.6g}" for x in sorted({*periods, period}))
        notes.append(
            f"{{}} has a season of {period:.5g} rows that the model lacks; try {flags}, or the "
            "command auto."
        )
    return notes
