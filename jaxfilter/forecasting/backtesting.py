"""`jf.backtest`: forecasts from many origins in the past, scored against what came."""

import itertools
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.core import checks
from jaxfilter.core.labels import Summary
from jaxfilter.core.pytree import replace
from jaxfilter.core.status import warn
from jaxfilter.core.types import Key
from jaxfilter.families.family import Family
from jaxfilter.forecasting import histories, scores
from jaxfilter.forecasting.automatic import MOST_STEPS
from jaxfilter.forecasting.fitting import auto, required_family
from jaxfilter.forecasting.histories import Histories, History
from jaxfilter.forecasting.members import fit_all, forecast_all
from jaxfilter.forecasting.panel import report
from jaxfilter.forecasting.results import Forecast, normal_forecast
from jaxfilter.forecasting.trials import Options, require_positive
from jaxfilter.labelled.arranging import time_text
from jaxfilter.labelled.tables import stacked
from jaxfilter.parallel.batch import Progress
from jaxfilter.text import counted

MOST_FITS, MOST_FORECASTS = 200_000, 5_000_000
MODEL, NAIVE = "model", "seasonal naive"
_FEWEST_VALUES = 3


class Plan(NamedTuple):
    horizon: int
    origins: int
    step: int
    coverage: float


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`scores` has the averages, and `failures` the reason for each series or origin left out."""

    forecasts: pd.DataFrame
    _errors: dict[str, pd.DataFrame]  # with the same rows
    _data: dict[Hashable, pd.Series]
    _title: str
    coverage: float
    failures: dict[Hashable, str]
    _lost: str  # how many series and origins those are
    _first_reason: str

    @property
    def scores(self) -> pd.DataFrame:
        """MASE, sMAPE, CRPS and coverage, for the model and for the seasonal naive forecast."""
        return pd.DataFrame({name: errors.mean() for name, errors in self._errors.items()}).T

    def scores_by(self, column: str) -> pd.DataFrame:
        """The same for each "step", "origin" or "series"."""
        keys = self.forecasts[checks.one_of("column", column, ["step", "origin", "series"])]
        means = {name: x.groupby(keys, sort=False).mean() for name, x in self._errors.items()}
        return pd.concat(means, axis=1)

    def to_frame(self) -> pd.DataFrame:
        """Each forecast, by its series if there are several, its origin and its time."""
        frame = self.forecasts.set_index(["series", "origin", "time"])
        return frame if len(self._data) > 1 else frame.droplevel("series")

    def plot(self) -> Any:
        """The forecasts of the first series, and the scores at each step."""
        from jaxfilter.labelled.plots import pyplot_figure

        return draw(self, pyplot_figure)

    def summary(self, *, reason: bool = True) -> str:
        """The scores, and what was left out, with the `reason` for the first of that."""
        scored = counted(int(self._errors[MODEL]["sMAPE"].notna().sum()), "forecast")
        lines = [f"{self._title}: {scored} scored, with {100 * self.coverage:.10g}% bands"]
        lines += ["", self.scores.to_string(float_format="{:.4g}".format)]
        if self.failures:
            why = f" For {self._first_reason}." * reason
            lines += ["", f"Both rows leave out {self._lost}.{why}"]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()


def backtest(
    family: Any,
    y: Any,
    horizon: int,
    origins: int = 10,
    *,
    step: int = 1,
    seasonal: Any = "auto",
    log: bool | None = None,
    regressors: Any = None,
    coverage: float = 0.95,
    id: Hashable | None = None,
    time: Hashable | None = None,
    column: Hashable | None = None,
    key: Key = None,
    progress: Progress | None = None,
) -> Backtest:
    """Fit afresh at each origin, on the data up to it alone, and score the forecasts.

    Args:
        family: `jf.auto`, or a family such as `jf.Structural`.
        y, id, time, column, progress: As for `jf.auto`. A `jf.VARMA` takes a wide table's columns
            together.
        horizon: How many time steps each forecast covers.
        origins: How many, for each series. The last is `horizon` time steps before its end.
        step: The time steps between two origins.
        seasonal: As for `jf.auto`. The shortest period is also that of the naive forecast and MASE.
        log: As for `jf.auto`. With True, a family is fitted to logarithms, and scored on `y`.
        regressors: For `jf.auto`. Like those of a family, they count as known in advance.
        coverage: The probability inside each band.
        key: As for `jf.fit`.

    Returns:
        The `scores`, with `scores_by`, `to_frame`, `plot` and `failures`.

    Example:
        >>> y = 20 + np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.backtest(jf.auto, y, horizon=3, origins=4).scores.columns.tolist()
        ['MASE', 'sMAPE', 'CRPS', 'coverage']
    """
    plan = Plan(
        checks.whole_number("horizon", horizon, most=MOST_STEPS),
        checks.whole_number("origins", origins, most=MOST_FITS),
        checks.whole_number("step", step),
        *checks.probabilities("coverage", coverage),
    )
    family = None if family is auto or family == "auto" else required_family(family)
    if family is not None and regressors is not None:
        raise TypeError("regressors is for jf.auto; a family takes its own")
    options, roles = Options.read(seasonal, log), histories.roles_of(id, time, column, regressors)
    series = histories.read(y, family, regressors, roles, _takes_vectors(family))
    return run(series, plan, options, key, progress)


def run(
    series: Histories, plan: Plan, options: Options, key: Key, progress: Progress | None
) -> Backtest:
    count = checks.whole_number("origins times series", plan.origins * len(series), most=MOST_FITS)
    checks.whole_number("the number of forecasts", count * plan.horizon, most=MOST_FORECASTS)
    whole = histories.usable(series)
    family = next((x.family for x in whole.values()), None)
    takes_logs = family is not None and bool(options.log)
    failures = {name: x for name, x in series.items() if isinstance(x, str)}
    cases: dict[Any, Any] = {}
    for name, history in whole.items():
        try:
            ends = _ends(history, plan, is_alone=name is None)
            cases |= {(name, end): _known(history, end, takes_logs) for end in ends}
        except ValueError as error:
            failures[name] = str(error)
    lost = [f"{len(failures):,} of the {len(series):,} series"] * bool(failures)
    if not cases:
        report("backtest", failures, len(series))

    def origin(case: Any) -> str:
        return time_text(whole[case[0]].labels.rows[case[1] - 1])

    def label(case: Any) -> str:
        return f"{case[0]!r} at " * (case[0] is not None) + f"the origin {origin(case)}"

    fits, failed = fit_all(cases, options, key, progress)
    if fits:
        levels = {*scores.LEVELS, (1 - plan.coverage) / 2, (1 + plan.coverage) / 2}
        ahead, unforecast = forecast_all(fits, plan.horizon, sorted(levels), lambda _: None, label)
        failed |= unforecast
    reasons = [f"{name!r}, {reason}" for name, reason in failures.items()]
    for case, reason in dict[Any, str](failed).items():
        failures[origin(case) if case[0] is None else (case[0], origin(case))] = reason
        reasons.append(f"{label(case)}, {reason}")
    if len(failed) == len(cases):
        raise ValueError(f"could forecast from none of the origins; for {reasons[-len(failed)]}")
    lost += [f"{len(failed):,} of the {len(cases):,} origins"] * bool(failed)
    left_out = (" and ".join(lost), reasons[0]) if failures else ("", "")
    if failures:
        warn("Left out {}; see .failures. For {}.".format(*left_out))

    def quantile(level: float) -> np.ndarray:
        found = np.asarray(ahead.quantile(level))
        return np.exp(found) if takes_logs else found

    rows, data, naive, unit = _rows(whole, list(fits), plan.horizon, options)
    mean = quantile(0.5) if takes_logs else np.asarray(ahead.mean)
    actual = np.where(np.isnan(mean), np.nan, rows["actual"].to_numpy().reshape(mean.shape))
    lower, upper = (quantile((1 + side * plan.coverage) / 2) for side in (-1, 1))
    columns: Any = {"mean": mean, "lower": lower, "upper": upper, "naive": naive.mean}
    terms = {
        MODEL: scores.errors(actual, mean, quantile, unit, plan.coverage),
        NAIVE: scores.errors(actual, np.asarray(naive.mean), naive.quantile, unit, plan.coverage),
    }
    errors = {n: pd.DataFrame({k: x.ravel() for k, x in own.items()}) for n, own in terms.items()}
    title = f"Backtest of {family or 'jf.auto'}{' on logarithms' * takes_logs}"
    title += (
        f", {len(data):,} series" * (len(data) > 1) + f", {counted(plan.horizon, 'step')} ahead"
    )
    forecasts = rows.assign(**{name: np.ravel(x) for name, x in columns.items()})
    return Backtest(forecasts, errors, data, title, plan.coverage, failures, *left_out)


def draw(found: Backtest, make: Any) -> Any:
    from jaxfilter.forecasting.figure import draw_backtest

    data = found._data  # noqa: SLF001
    return draw_backtest(found.forecasts, data, found.scores_by("step"), found.coverage, make)


def _takes_vectors(family: Family | None) -> bool:
    with suppress(ValueError):
        return family is not None and family.parameters(2) is not None
    return False


def _ends(history: History, plan: Plan, is_alone: bool) -> list[int]:
    """The number of rows that each origin knows. In a panel, a short series has fewer origins."""
    seen = np.cumsum(~np.isnan(history.y).any(1))
    last = np.flatnonzero(~np.isnan(history.y).all(1))[-1] + 1 - plan.horizon
    wanted = range(last - plan.step * (plan.origins - 1), last + 1, plan.step)
    ends = [end for end in wanted if end > 0 and seen[end - 1] >= _FEWEST_VALUES]
    if len(ends) < (plan.origins if is_alone else 1):
        raise ValueError(
            f"with {counted(len(history.y), 'row')} and a horizon of {plan.horizon:,}, there is "
            f"room for {len(ends):,} of the {counted(plan.origins, 'origin')}"
        )
    return ends


def _known(history: History, end: int, takes_logs: bool) -> History | str:
    known = history.until(end)
    try:
        if takes_logs:
            require_positive(known.y, known.labels.rows, "log=True needs y above 0")
    except ValueError as error:
        return str(error)
    return replace(known, y=np.log(known.y)) if takes_logs else known


def _rows(
    whole: dict[Hashable, History], cases: list[Any], horizon: int, options: Options
) -> tuple[pd.DataFrame, dict[Hashable, pd.Series], Forecast, np.ndarray]:
    """Where each forecast belongs and what came, the series, the naive forecast and MASE's unit."""
    names, origins, times, parts, data = [], [], [], [], dict[Hashable, pd.Series]()
    for name, group in itertools.groupby(cases, key=lambda case: case[0]):
        history, ends = whole[name], np.array([end for _, end in group])
        index, labels = history.labels.rows, history.labels
        titles = [x if name is None else f"{name}, {x}" for x in labels.series]
        titles = titles or [(labels.name or "y") if name is None else name]  # type: ignore[list-item]
        data |= {title: pd.Series(y, index) for title, y in zip(titles, history.y.T, strict=True)}
        period = _period(history, options)
        for end, y in itertools.product(ends, history.y.T):
            parts.append((y[end : end + horizon], *scores.seasonal_naive(y[:end], period, horizon)))
        names += titles * len(ends)
        ends = ends.repeat(len(titles))
        origins.append(index[ends.repeat(horizon) - 1])
        times.append(index[(ends[:, None] + np.arange(horizon)).ravel()])
    actual, mean, std, unit = np.swapaxes(parts, 0, 1)
    rows = {
        "series": pd.Index(names, tupleize_cols=False).repeat(horizon),
        "origin": stacked(origins),
        "time": stacked(times),
        "step": np.tile(np.arange(1, horizon + 1), len(names)),
        "actual": actual.ravel(),
    }
    return pd.DataFrame(rows), data, normal_forecast(mean, std, False, -np.inf), unit


def _period(history: History, options: Options) -> int:
    """From the arguments, the dates or the family, and never from the values."""
    if options.seasonal is not None:
        return round(min(options.seasonal, default=1))
    own = [part.season_length for part in getattr(history.family, "components", ())]
    own += list(getattr(history.family, "seasonal", ())[3:]) if not own else []
    return round(history.season or min(filter(None, own), default=1))
