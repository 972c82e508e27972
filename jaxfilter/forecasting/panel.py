"""The fits of many series, and their forecasts."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfilter.core import checks
from jaxfilter.core.labels import Summary, is_dated
from jaxfilter.core.results import Result
from jaxfilter.core.status import NumericalError, warn
from jaxfilter.forecasting.automatic import MOST_STEPS, AutoFit
from jaxfilter.forecasting.members import Member, forecast_all
from jaxfilter.labelled import frames
from jaxfilter.labelled.aligning import following
from jaxfilter.labelled.panels import Roles, by_series, split
from jaxfilter.labelled.tables import stacked
from jaxfilter.labelled.undated import numbers_more_of

MOST_FORECASTS = 50_000_000
_MOST_PRINTED = 20


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit(Mapping[Hashable, Member]):
    """A fit for each series, by its name. `failures` has the reason for each that has none."""

    fits: dict[Hashable, Member]
    failures: dict[Hashable, str]
    roles: Roles = field(default_factory=Roles)
    _refusals: tuple[tuple[Hashable, str], ...] = ()

    @property
    def refusals(self) -> dict[Hashable, str]:
        """The reason for each series whose latest new rows were refused. It has its earlier fit."""
        return dict(self._refusals)

    def forecast(
        self, steps: int, *, quantiles: Sequence[float] = (), regressors: Any = None
    ) -> "PanelForecast":
        """The next `steps` values of each series, after its own last one.

        Args:
            steps, quantiles: As for `jf.Fit.forecast`.
            regressors: A table for all series, or a long one with the `id` column.

        Returns:
            Its `mean` is (series, steps).
        """
        steps = checks.whole_number("steps", steps, most=MOST_STEPS)
        checks.whole_number("steps times series", steps * len(self), most=MOST_FORECASTS)
        levels = checks.probabilities("quantiles", quantiles) or (0.025, 0.975)
        found, failures = forecast_all(self.fits, steps, levels, by_series(regressors, self.roles))
        report("forecast", failures, len(self))
        return PanelForecast(self, found, failures)

    def append(self, y: Any, *, regressors: Any = None) -> "PanelFit":
        """The same fits on more data.

        Args:
            y: A table like the first, with the new rows of any of the series.
            regressors: As for `forecast`, if they are not columns of `y`.

        Returns:
            The fits. A series whose rows are refused keeps its fit, and is among the `refusals`.
            One that is new is among the `failures`.
        """
        tables = split(y, self.roles)
        if None in tables:  # one column of a wide table
            tables = {tables[None].columns[0]: tables[None]}
        return appended(self, tables, by_series(regressors, self.roles))

    def to_frame(self) -> pd.DataFrame:
        """A row for each series: what was chosen or estimated, or else its `failure`."""
        stand_ins = _stand_ins(self)
        rows = {name: _record(fit, name in stand_ins) for name, fit in self.fits.items()}
        rows |= {name: rows[name] | {"refusal": reason} for name, reason in self._refusals}
        rows |= {name: {"failure": reason} for name, reason in self.failures.items()}
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name=self.roles.id or "series"))

    def plot(self, coverage: float = 0.95) -> Any:
        """The first panel of each of the first 12 fits."""
        from jaxfilter.labelled import figures, plots

        found, stand_ins = frames.Curves({}, {}, {}), _stand_ins(self)
        for name in list(self)[: plots.MOST_PANELS]:
            own = frames.curves(self[name], coverage)
            first, found.estimates[str(name)] = next(iter(own.drawn.items()))
            found.data.update({str(name): x for n, x in own.data.items() if n == first})
            found = found if name in stand_ins else found._replace(legend=own.legend)
        return figures.show(found, coverage, len(self))

    def summary(self) -> str:
        table = (
            self.to_frame().drop(columns=["failure", "refusal"], errors="ignore").iloc[: len(self)]
        )
        lines = [f"{len(self):,} series fitted, and {len(self.failures):,} failed", ""]
        lines.append(table.to_string(max_rows=_MOST_PRINTED, float_format="{:.4g}".format))
        reasons = [f"{name}: {reason}" for name, reason in self.failures.items()]
        reasons += [f"{name} keeps its earlier fit: {reason}" for name, reason in self._refusals]
        reasons = reasons[:_MOST_PRINTED]
        if count := sum(isinstance(x, AutoFit) and x.is_outgrown for x in self.values()):
            reasons.append(
                f"The data of {count:,} series have grown by half or more since the choices were "
                "made; fit all the rows afresh."
            )
        return Summary("\n".join(lines + [""] * bool(reasons) + reasons))

    def __getitem__(self, name: Hashable) -> Member:
        if name in self.failures:
            raise KeyError(f"{name!r} has no fit: {self.failures[name]}")
        return self.fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class PanelForecast:
    """A row of each array for each fitted series. One that is among the `failures` is NaN."""

    _fits: PanelFit
    _result: Result
    failures: dict[Hashable, str]

    @property
    def names(self) -> list[Hashable]:
        return list(self._fits)

    @property
    def mean(self) -> Float[np.ndarray, "series steps"]:
        return np.asarray(self._result.mean)

    def quantile(self, level: float) -> Float[np.ndarray, "series steps"]:
        return np.asarray(self._result.quantile(level))

    def interval(self, coverage: float = 0.95) -> tuple[Float[np.ndarray, "series steps"], ...]:
        return tuple(map(np.asarray, self._result.interval(coverage)))

    def to_frame(self, coverage: float = 0.95) -> pd.DataFrame:
        """A long table, indexed by the series and the time."""
        steps, roles = self.mean.shape[1], self._fits.roles
        times = stacked([_future(fit, steps) for fit in self._fits.values()])
        names = pd.Index(self.names, tupleize_cols=False).repeat(steps)
        levels = [roles.id or "series", times.name or "time"]
        lower, upper = self.interval(coverage)
        fields = {"mean": self.mean, "std": self._result.std, "lower": lower, "upper": upper}
        columns = {name: np.asarray(x).ravel() for name, x in fields.items()}
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays([names, times], names=levels))

    def plot(self, coverage: float = 0.95) -> Any:
        """Those of the first 12 series."""
        from jaxfilter.labelled import figures, plots

        shown = forecast_curves(self._fits, self, coverage, plots.MOST_PANELS)
        return figures.show(shown, coverage, len(self._fits))

    def __repr__(self) -> str:
        return f"PanelForecast({len(self._fits):,} series, {self.mean.shape[1]:,} steps)"


def appended(
    panel: PanelFit,
    tables: Mapping[Hashable, pd.DataFrame | str],
    regressors: Callable[[Hashable], Any],
) -> PanelFit:
    """`panel.append`, given each series' table with any regressors of its own, or a refusal."""
    fits, failures, refused, earlier = dict(panel.fits), {}, {}, panel.refusals
    stand_ins = _stand_ins(panel)
    for name, table in tables.items():
        if name not in fits:
            failures[name] = panel.failures.get(name, "the series is not among those fitted")
            continue
        if isinstance(table, str):
            refused[name] = table
            continue
        has_times = is_dated(table.index) or numbers_more_of(fits[name].labels.rows, table.index)
        more = table.iloc[:, 0].dropna() if has_times else table.iloc[:, 0]
        if not more.size:
            continue
        try:
            own = table.iloc[:, 1:].dropna() if table.shape[1] > 1 else regressors(name)
            own = None if name in stand_ins else own
            fits[name] = fits[name].append(more, regressors=own)
            earlier.pop(name, None)
        except (ValueError, NumericalError) as error:
            refused[name] = str(error)
    if len(failures) + len(refused) == len(tables):
        report("update", refused | failures, len(tables))
    report("update", failures, len(tables))
    for name, reason in list(refused.items())[:1]:
        warn(
            f"Refused the new rows of {len(refused):,} of the {len(tables):,} series, and kept "
            f"the earlier fit of each; see .refusals. For {name!r}, {reason}."
        )
    refusals = tuple((earlier | refused).items())
    return PanelFit(fits, panel.failures | failures, panel.roles, refusals)


def forecast_curves(
    panel: PanelFit, forecast: PanelForecast, coverage: float, most: int
) -> frames.Curves:
    """What a figure shows of the first `most` series."""
    found = frames.Curves({}, {}, {}, is_forecast=True)
    bands = np.stack([forecast.mean, *forecast.interval(coverage)], -1)
    for (name, fit), band in zip(panel.items(), bands[:most], strict=False):
        future = _future(fit, len(band))
        found.estimates[str(name)] = pd.DataFrame(band, future, ["mean", "lower", "upper"])
        found.data[str(name)] = pd.Series(np.asarray(fit.y)[:, 0], fit.labels.rows)
    return found


def report(verb: str, failures: dict[Hashable, str], total: int) -> None:
    """Warn of the failures, or raise if there is nothing else."""
    for name, reason in list(failures.items())[:1]:
        if len(failures) >= total:
            alone = name is None
            raise ValueError(
                reason if alone else f"could {verb} none of the series; for {name!r}, {reason}"
            )
        count = f"{len(failures):,} of the {total:,} series"
        warn(f"Could not {verb} {count}; see .failures. For {name!r}, {reason}.")


def _stand_ins(panel: PanelFit) -> set[Hashable]:
    """The constant series whose automatic fit takes the place of a family's."""
    chosen = {name: x for name, x in panel.items() if isinstance(x, AutoFit)}
    if len(chosen) == len(panel) and not all(x.was_constant for x in chosen.values()):
        return set()
    return {name for name, x in chosen.items() if not x.regressor_names}


def _future(fit: Member, steps: int) -> pd.Index:
    return following(fit.rows if isinstance(fit, AutoFit) else fit.labels.rows, steps)


def _record(fit: Member, stands_in: bool) -> dict[str, Any]:
    count = {"values": int(np.sum(~np.isnan(fit.y)))}
    if stands_in:
        return count
    if isinstance(fit, AutoFit):
        seasons = ", ".join(f"{period:.5g}" for period in fit.seasons) or "none"
        return count | {"seasons": seasons, "log": fit.log} | fit.weights
    found = count | {"log_likelihood": float(fit.log_likelihood), "converged": bool(fit.converged)}
    for name, values in fit.params.items():
        places = np.ndenumerate(np.asarray(values))
        found |= {name + (str(list(at)) if at else ""): float(x) for at, x in places}
    return found
