"""The backtest task."""

import functools
import operator
from typing import Any

from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.auto import data
from jaxfilter.app.tasks.backtest.schema import BacktestConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.core.pytree import replace
from jaxfilter.families.additive import as_family
from jaxfilter.forecasting import backtesting, candidates, histories, seasons
from jaxfilter.forecasting.histories import History
from jaxfilter.forecasting.trials import Options

_FIGURE, _SCORES = "figure.png", "scores.csv"
_HEADINGS = {
    "actual": "data",
    "mean": "forecast",
    "lower": "forecast_lower",
    "upper": "forecast_upper",
}
_LONGEST_DUMMY_SEASON = 100


def run(config: BacktestConfig, reserve: Reserve) -> Report:
    notes: list[str] = []
    options = data.options_of(config)
    series = data.histories_of(data.read_series(config, config.regressor, notes), config.regressor)
    if config.trend is not None or config.arima:
        for name, one in histories.usable(series).items():
            series[name] = replace(one, family=_family(config, options, one))
    reserve([_FIGURE, _SCORES])
    plan = backtesting.Plan(config.horizon, config.origins, config.step, config.coverage)
    with data.reported(notes):
        found = backtesting.run(series, plan, options, None, None)
    by_step = found.scores_by("step")
    scores = found.scores_by("series").stack(level=0, future_stack=True)
    rows = found.forecasts.rename(columns={"series": "column"} | _HEADINGS)
    return Report(
        lines=found.summary(reason=False).splitlines(),
        summary={
            "coverage": config.coverage,
            "scores": found.scores.to_dict("index"),
            "scores_by_step": {x: by_step[x].to_dict("list") for x in found.scores.index},
            "failures": {
                " at ".join(name) if isinstance(name, tuple) else name: reason
                for name, reason in found.failures.items()
            },
        },
        series=rows[["time", *rows.columns.drop("time")]],
        figures={_FIGURE: functools.partial(backtesting.draw, found, Figure)},
        notes=notes + data.failure_notes(found.failures, "forecast"),
        tables={_SCORES: scores.rename_axis(["column", "forecaster"]).reset_index()},
    )


def _family(config: BacktestConfig, options: Options, history: History) -> Any:
    by_dates = (seasons.whole(history.season),) if history.season else ()
    periods = by_dates if options.seasonal is None else options.seasonal
    X = None
    if history.regressors is not None:
        X = dict(zip(history.regressor_names, history.regressors.T, strict=True))
    try:
        if config.arima:
            is_seasonal = any(config.arima[3:])
            if is_seasonal and (len(periods) != 1 or periods[0] % 1):
                raise InputError("Seasonal orders need one whole period; give it with --seasonal.")
            orders: Any = config.arima[:3], (*config.arima[3:], periods[0]) if is_seasonal else None
            return jf.ARIMA(*orders, regressors=X)
        c, parts = jf.components, list[Any]()
        parts += [c.Trend(config.trend)] if config.trend else []
        for at, period in enumerate(periods):
            is_dummy = not at and not period % 1 and period <= _LONGEST_DUMMY_SEASON
            parts.append(c.Seasonal(period, None if is_dummy else candidates.harmonics(period)))
        parts += [c.Regression(X)] if X else []
        if not parts:
            raise ValueError("it needs a trend, a season or a regressor")
        return as_family(functools.reduce(operator.add, parts))
    except ValueError as error:
        raise InputError(f"The model is not valid: {error}.") from None
