"""What `jf.auto` chose and why, in sentences."""

from typing import Any

import numpy as np

from jaxfilter.core.labels import is_dated
from jaxfilter.forecasting.candidates import Settings
from jaxfilter.forecasting.combining import Trial, Weighing
from jaxfilter.forecasting.histories import History
from jaxfilter.forecasting.trials import Options


def seasonal_weight(settings: Settings, weighing: Weighing) -> float:
    return float(weighing.weights[settings.seasonal_var > 0].sum())


def reasons_for(
    history: History, options: Options, tried: list[Any], best: Trial, weighing: Weighing
) -> tuple[str, ...]:
    if np.sum(~np.isnan(history.y)) == 1:
        return ("There is one value, so the forecast repeats it and has no band.",)
    if history.is_constant:
        return ("The series is constant, and so is its forecast.",)

    def lead(is_rival: Any) -> float:
        return weighing.evidence - max(w.evidence for trial, w in tried if is_rival(trial))

    def listed(periods: Any) -> str:
        return " and ".join(f"{x:.5g}" for x in periods)

    source = "the periodogram" if history.season is None else "the dates"
    source = "as given" if options.seasonal is not None else f"from {source}"
    if best.seasons:
        share = seasonal_weight(best.settings, weighing)
        verdict = (
            listed(best.seasons) if share > 0.5 else f"probably none; tried {listed(best.seasons)}"
        )
        season = f"Season: {verdict}, {source}. Models with it have {share:.0%} of the weight."
    elif options.seasonal == ():
        season = "Season: none, as given."
    elif options.seasonal or history.season:
        season = "Season: none, as there are too few rows to show one."
    else:
        season = (
            f"Season: none is in the {'dates' if is_dated(history.labels.rows) else 'periodogram'}."
        )
    for period in sorted({x for trial, _ in tried for x in trial.seasons} - {*best.seasons}):
        loss = lead(lambda trial, period=period: period in trial.seasons)
        season += f" One of {period:.5g} lowers the log-likelihood by {loss:.1f}."
    if options.log is not None:
        transform = "as given"
    elif any(trial.log for trial, _ in tried):
        change = "raise" if best.log else "would lower"
        gain = lead(lambda trial: trial.log != best.log)
        transform = (
            f"{'which' if best.log else 'as logarithms'} {change} the log-likelihood by {gain:.1f}"
        )
    else:
        transform = "as not every value is above 0"
    reasons = [season, f"Transform: {'logarithms' if best.log else 'none'}, {transform}."]
    varies = np.ptp(best.regressors[~np.isnan(best.y)], axis=0) > 0
    for name, is_used in zip(history.regressor_names, varies, strict=True):
        reasons += [f"The regressor {name!r} never varies, so it is left out."] * (not is_used)
    if len(best.y) < len(history.y):
        reasons.append(f"Only the last {len(best.y):,} rows are used.")
    return tuple(reasons)
