"""The fit that `jf.auto` makes of one series, and making many of them at once."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.core import checks
from jaxfilter.core.labels import Labelled, Summary, is_dated, with_labels
from jaxfilter.core.pytree import replace, static
from jaxfilter.core.status import warn
from jaxfilter.families.options import WithRegressors
from jaxfilter.forecasting import candidates
from jaxfilter.forecasting.candidates import Settings
from jaxfilter.forecasting.combining import Trial, Weighing, combine, weigh
from jaxfilter.forecasting.histories import History
from jaxfilter.forecasting.reasons import reasons_for, seasonal_weight
from jaxfilter.forecasting.results import Forecast, normal_forecast
from jaxfilter.forecasting.seasons import Seasons
from jaxfilter.forecasting.trials import Options, require_positive, rows_of, trials_of
from jaxfilter.inference.updating import Beside, NewRows, joined, with_new_columns
from jaxfilter.labelled import frames
from jaxfilter.labelled.aligning import ahead_of
from jaxfilter.labelled.arranging import lacks_step, step_of, time_text, with_step
from jaxfilter.labelled.panels import with_dates
from jaxfilter.parallel.batch import Progress

MOST_STEPS = 100_000
# With this many times the rows that the choices came from, a new fit is advised.
_OUTGROWN = 1.5


class AutoFit(Labelled, WithRegressors):
    """What `jf.auto` chose for one series. `print` says what that is, and why."""

    y: Float[np.ndarray, "T 1"]
    regressors: Float[np.ndarray, "rows k"] | None
    _settings: Settings
    _weighing: Weighing
    _unit: float
    _first: int = static()  # the first row that is used
    _modelled: Seasons = static()  # those that the models may have
    log: bool = static()
    _may_floor: bool = static()
    reasons: tuple[str, ...] = static()
    regressor_names: tuple[str, ...] = static()
    _step: str = static(default="")  # the frequency of a lone date, which a saved index loses
    _chosen_from: int = static(default=0)  # the rows before the first `append`, or 0 until then

    @property
    def rows(self) -> Any:
        """The index of y."""
        return with_step(self.labels.rows, self._step)

    @property
    def is_outgrown(self) -> bool:
        """Whether so many rows were appended that a new fit may well choose otherwise."""
        return 0 < _OUTGROWN * self._chosen_from <= len(self.y)

    @property
    def was_constant(self) -> bool:
        """Whether the data that it was fitted to never varied, and so gave it no variance."""
        return not self._weighing.scales.any()

    @property
    def seasons(self) -> Seasons:
        """The periods that the series more likely has than not."""
        return self._modelled if seasonal_weight(self._settings, self._weighing) > 0.5 else ()

    @property
    def weights(self) -> dict[str, float]:
        """Each candidate's share of the forecast."""
        totals = np.bincount(self._settings.candidate, self._weighing.weights)
        return dict(zip(candidates.NAMES, totals.tolist(), strict=True))

    def forecast(
        self, steps: int, *, quantiles: Sequence[float] = (), regressors: Any = None
    ) -> Forecast:
        """The next `steps` values.

        Args:
            steps, quantiles, regressors: As for `jf.Fit.forecast`.

        Returns:
            A `jf.Result`, whose `mean` is (steps, 1). After logarithms that is the median.
        """
        steps = checks.whole_number("steps", steps, most=MOST_STEPS)
        longer = reaching(self, steps, regressors)
        for caution in cautions(longer, steps):
            warn(caution)
        location, scale, *_ = ahead([longer], steps)
        found = normal_forecast(location.T, scale.T, self.log, self._floor, quantiles)
        return with_labels(found, self.labels, rows=self.rows, data=self.y, is_forecast=True)

    def append(self, y: Any, *, regressors: Any = None) -> "AutoFit":
        """The same choices and weights on more data.

        Args:
            y, regressors: As for `jf.Fit.append`.

        Returns:
            A fit of all the data.
        """
        y, regressors = with_dates(y, "y"), with_dates(regressors, "regressors")
        y, labels, new = joined(self.y, self.labels._replace(rows=self.rows), y, is_regular=True)
        if self.log:
            require_positive(y[self._first :], labels.rows[self._first :], "this fit takes logs")
        longer = with_new_columns(self, Beside(regressors), new)
        return replace(longer, y=y, labels=labels, _chosen_from=self._chosen_from or len(self.y))

    def summary(self) -> str:
        """What was chosen, and why."""
        rows, count = self.labels.rows, int(np.sum(~np.isnan(self.y)))
        span = f", {time_text(rows[0])} to {time_text(rows[-1])}" * is_dated(rows)
        lines = [f"Automatic forecast of {self.labels.name or 'y'} from {count:,} values{span}"]
        if 0 < self._chosen_from < len(self.y):
            lines += [
                f"Its choices came from the first {self._chosen_from:,} of {len(self.y):,} rows."
            ]
            lines += [
                "The data have grown by half or more since; fit all the rows afresh."
            ] * self.is_outgrown
        lines += ["", *self.reasons]
        if np.nanmin(self.y) < np.nanmax(self.y):
            lines += ["No value is negative, so no forecast or band is."] * (
                not self.log and not self._floor
            )
            lines += ["", f"{'candidate':<18}weight"]
            lines += [f"{name:<18}{weight:6.2f}" for name, weight in self.weights.items()]
        notes = [f"Note: {note}" for note in self.labels.notes]
        return Summary("\n".join(lines + [""] * bool(notes) + notes))

    def predictions(self) -> Forecast:
        """Each value as predicted from those before it, with the weights from all the data."""
        ((location, scale),) = combine([self._trial(0)], [self._weighing], [0])
        rows = np.where(np.isinf(scale), np.nan, [location, scale])
        rows[1] = np.nan if _lacks_band(self) else rows[1]
        location, scale = np.pad(rows, ((0, 0), (self._first, 0)), constant_values=np.nan)
        found = normal_forecast(location[:, None], scale[:, None], self.log, self._floor)
        return with_labels(found, self.labels, data=self.y, entries=("predicted",))

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        weights = {name: round(weight, 2) for name, weight in self.weights.items()}
        return f"AutoFit(seasons={self.seasons}, log={self.log}, weights={weights})"

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()

    @property
    def _floor(self) -> float:
        return 0.0 if self._may_floor and np.nanmin(self.y) >= 0 else -np.inf

    def _trial(self, steps: int) -> Trial:
        y = np.append(self.y[self._first :, 0], np.full(steps, np.nan))
        X = rows_of(self.regressors, self._first, len(y))
        return Trial(y, X, self._modelled, self.log, self._unit, self._settings)


@frames.register
def _(fit: AutoFit, coverage: float) -> frames.Curves:
    return frames.curves(fit.predictions(), coverage)._replace(legend="One-step prediction")


def reaching(fit: AutoFit, steps: int, regressors: Any) -> AutoFit:
    """With regressors for so many more time steps."""
    beside = Beside(with_dates(regressors, "regressors"))
    new = NewRows(len(fit.y), steps, None if regressors is None else ahead_of(fit.rows, steps))
    return with_labels(with_new_columns(fit, beside, new), fit.labels)


def cautions(fit: AutoFit, steps: int) -> list[str]:
    """What a forecast cannot know. The regressors must reach that far."""
    found = []
    if _lacks_band(fit):
        found.append(
            "The fit is of one value, or of values that never varied, so the width of its band "
            "is unknown; fit it afresh once there are more."
        )
    if lacks_step(fit.rows):
        found.append("One date shows no time step, so the forecast is dated by days.")
    if fit.regressor_names:
        trial = fit._trial(steps)  # noqa: SLF001
        seen = trial.regressors[~np.isnan(trial.y)]
        is_new = (np.ptp(seen, axis=0) == 0) & (trial.regressors[-steps:] != seen[0]).any(0)
        found += [
            f"The regressor {fit.regressor_names[at]!r} changes in the forecast but never in "
            "the data, so its effect is unknown, and the forecast and its band leave it out."
            for at in np.flatnonzero(is_new)
        ]
    return found


def ahead(fits: Sequence[AutoFit], steps: int) -> tuple[np.ndarray, ...]:
    """The arguments of `normal_forecast`, with a row for each fit."""
    trials, weighings = [x._trial(steps) for x in fits], [x._weighing for x in fits]  # noqa: SLF001
    found = np.array(combine(trials, weighings, [len(x.y) - steps for x in trials]))
    found[list(map(_lacks_band, fits)), 1] = np.nan
    marks = np.array([(x.log, x._floor) for x in fits])  # noqa: SLF001
    return found[:, 0], found[:, 1], marks[:, :1] > 0, marks[:, 1:]


def fit_all(
    histories: dict[Hashable, History], options: Options, progress: Progress
) -> dict[Hashable, AutoFit | str]:
    """A fit of each, or the reason why there is none."""
    found: dict[Hashable, Any] = {}
    for name, history in histories.items():
        try:
            found[name] = trials_of(history, options)
        except ValueError as error:
            found[name] = str(error)
    every = [x for own in found.values() if isinstance(own, list) for x in own]
    total = len(histories)
    progress(0, total)
    weighings = iter(weigh(every, lambda done: progress(done * total // len(every), total)))
    for name, own in found.items():
        if isinstance(own, list):
            found[name] = _chosen(histories[name], options, [(x, next(weighings)) for x in own])
    return found


def _chosen(history: History, options: Options, tried: list[tuple[Trial, Weighing]]) -> AutoFit:
    trial, weighing = max(tried, key=lambda pair: pair[1].evidence)
    first = len(history.y) - len(trial.y)
    if history.is_constant:
        weighing = weighing._replace(scales=0 * weighing.scales)
    choice = trial.settings, weighing, trial.unit, first, trial.seasons, trial.log
    found = AutoFit(
        history.y,
        history.regressors,
        *choice,
        options.log is None,
        reasons_for(history, options, tried, trial, weighing),
        history.regressor_names,
        step_of(history.labels.rows) if len(history.y) == 1 else "",
    )
    return with_labels(found, history.labels)


def _lacks_band(fit: AutoFit) -> bool:
    """Only a constant that has been repeated, and has stayed, earns a band of no width."""
    if not fit.was_constant:
        return False
    seen = fit.y[~np.isnan(fit.y)]
    return len(seen) < 2 or bool(np.ptp(seen))
