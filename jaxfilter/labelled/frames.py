"""Results as pandas frames."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from jaxfilter import verbs
from jaxfilter.adaptive.estimation import RegressionPaths, VARMAPaths
from jaxfilter.background.removal import Removal
from jaxfilter.core.checks import probabilities
from jaxfilter.core.labels import Labels
from jaxfilter.core.results import Moments, Simulation
from jaxfilter.families.additive import Additive
from jaxfilter.families.glm import DynamicGLM
from jaxfilter.inference.result import Fit
from jaxfilter.labelled.aligning import following
from jaxfilter.models.binding import bound
from jaxfilter.models.regimes.hmm import Discrete
from jaxfilter.monitor.running import Assessments


class Curves(NamedTuple):
    """What a result holds for each time step."""

    # By name: the `mean`, with `std`, `lower` and `upper` if they are known.
    estimates: dict[str, pd.DataFrame]
    data: dict[str, pd.Series]  # observations, by the name of the estimate that is in their units
    others: dict[str, Any]  # columns that are not drawn
    is_forecast: bool = False
    regimes: pd.DataFrame | None = None  # the probability of each
    # The rest is for the figure alone.
    title: str = ""
    legend: str = "Estimate"
    panels: dict[str, pd.DataFrame] | None = None  # what to draw, if not the `estimates`
    alarms: tuple[tuple[int, int], ...] = ()  # the row at which a change began, and its alarm's
    probabilities: tuple[str, ...] = ()  # the estimates that are such
    settles: bool = False  # whether the first rows are wild, and must not set the scale

    @property
    def drawn(self) -> dict[str, pd.DataFrame]:
        return self.estimates if self.panels is None else self.panels


def to_frame(result: Any, coverage: float) -> pd.DataFrame:
    found = curves(result, coverage)
    if found.regimes is not None:
        parts = [_joined(found)] if found.data or found.estimates else []
        return pd.concat([*parts, found.regimes.add_prefix("regime_")], axis=1)
    if isinstance(result, Moments):
        if len(found.estimates) == 1:
            return next(iter(found.estimates.values()))
        whole = pd.concat(found.estimates, axis=1).swaplevel(axis=1)
        return whole[list(whole.columns.unique(0))]
    return _joined(found)


def _joined(found: Curves) -> pd.DataFrame:
    is_one = len(found.data) == 1
    columns = {"data" if is_one else f"{name}_data": x for name, x in found.data.items()}
    for name, frame in found.estimates.items():
        columns[name] = frame["mean"]
        columns |= {f"{name}_{end}": frame[end] for end in ("lower", "upper") if end in frame}
    index = next(iter(columns.values())).index
    return pd.DataFrame({n: np.asarray(x) for n, x in (columns | found.others).items()}, index)


def curves(result: Any, coverage: float) -> Curves:
    (coverage,) = probabilities("coverage", coverage)
    if np.ndim(getattr(result, "status", 0)):
        raise ValueError(
            "this holds a batch of results; pick one with jax.tree.map(lambda x: x[i], results)"
        )
    return _curves(result, coverage)


def of_selection(selection: Any) -> pd.DataFrame:
    names = pd.Index(map(str, selection.candidates), name="candidate")
    return pd.DataFrame(
        {"aic": selection.aic, "best": np.arange(len(names)) == selection.index}, names
    )


def index_for(labels: Labels, rows: int) -> pd.Index:
    if not labels.is_forecast:
        return pd.RangeIndex(rows) if labels.rows is None else labels.rows
    return following(_past(labels), rows)


@functools.singledispatch
def _curves(result: Any, coverage: float) -> Curves:
    raise NotImplementedError(type(result))


register = _curves.register


@register
def _(result: Moments, coverage: float) -> Curves:
    labels, fields = result.labels, {"mean": result.mean}
    if result.var is not None and result.statistic != "mode":
        fields["std"] = result.std
    ends = (1 - coverage) / 2, (1 + coverage) / 2
    is_stored = all(np.isclose(result.levels, end).any() for end in ends)
    if is_stored or ("std" in fields and (result.gaussian or result.statistic == "median")):
        fields |= dict(zip(("lower", "upper"), result.interval(coverage), strict=True))
    elif result.levels:
        result.interval(coverage)  # which says what to ask for
    own = labels.entries or labels.series or (labels.name,) * bool(labels.name)
    stem = "y" if labels.is_forecast or labels.data is not None else "x"
    columns = {field: _entries(x, own, stem) for field, x in fields.items()}
    index = index_for(labels, len(jax.tree.leaves(result.mean)[0]))
    estimates = {
        name: pd.DataFrame({field: x[name] for field, x in columns.items()}, index)
        for name in columns["mean"]
    }
    chances = getattr(result, "regimes", None)
    chances = None if chances is None else pd.DataFrame(np.asarray(chances), index)
    return Curves(estimates, _data(labels, list(estimates)), {}, labels.is_forecast, chances)


@register
def _(result: Simulation, coverage: float) -> Curves:
    if np.ndim(result.observations) != 2:
        raise ValueError("this holds a batch of simulations; pick one with jax.tree.map")
    columns = _entries(result.observations, (), "y") | _entries(result.states, (), "x")
    return Curves({name: pd.DataFrame({"mean": x}) for name, x in columns.items()}, {}, {})


@register
def _(fit: Fit, coverage: float) -> Curves:
    found = _of_fit(fit, coverage)
    panels = dict(found.estimates)
    if "signal" in panels and len(panels) == 2:  # a lone component is the signal again
        first, second = panels.values()
        panels = {"signal": panels["signal"]} if first["mean"].equals(second["mean"]) else panels
    if isinstance(fit.family, DynamicGLM):
        is_binomial = fit.family.distribution == "binomial"
        link, inverse = ("logit", expit) if is_binomial else ("log", np.exp)
        panels = {f"{name}, on the {link} scale": x for name, x in panels.items()}
        if (signal := found.estimates.get("signal")) is not None:
            exposure = np.resize(np.asarray(fit.family.exposure), (len(signal), 1))
            panels = {
                "data": inverse(signal.drop(columns="std", errors="ignore")) * exposure
            } | panels
    return found._replace(panels=panels, title="" if fit.family is None else str(fit.family))


def _of_fit(fit: Fit, coverage: float) -> Curves:
    """Its components if it has any, and else its filled values or its smoothed states."""
    labels = fit.labels._replace(data=fit.y)
    levels = () if fit.method.gaussian else ((1 - coverage) / 2, (1 + coverage) / 2)
    if fit.family is not None and fit.family.readouts(fit.params):
        parts = fit.components(quantiles=levels)
        estimates = {name: _curves(x, coverage).estimates[name] for name, x in parts.items()}
        (y,) = _data(labels, ["y"]).values()
        if not isinstance(fit.family, Additive):  # the signal is on the scale of a link
            return Curves(estimates, {"data": y}, {})
        estimates = {"signal": estimates.pop("signal")} | estimates
        seasons = [x.name for x in fit.family.components if x.season_length]
        others = {"adjusted": y - sum(estimates[x]["mean"] for x in seasons)} if seasons else {}
        return Curves(
            estimates, {"signal": y}, others | {"residual": y - estimates["signal"]["mean"]}
        )
    if fit.family is not None and fit.family.noiseless:
        found = _curves(fit.filled(), coverage)
        if len(found.estimates) > 1:
            return found
        (name,) = found.estimates
        return Curves({"filled": found.estimates[name]}, {"filled": found.data[name]}, {})
    model = bound(fit.model, fit.covariates, fit.y.dtype)
    states = verbs.smooth(model, fit.y, fit.method, key=fit.key, save="var", quantiles=levels)
    index = index_for(labels, len(fit.y))
    found = _curves(states, coverage)
    estimates = {
        n: x.set_axis(index) for n, x in found.estimates.items() if not isinstance(model, Discrete)
    }
    own = labels.series or (labels.name,) * bool(labels.name)
    chances = None if found.regimes is None else found.regimes.set_axis(index)
    return Curves(estimates, _data(labels, list(_entries(fit.y, own, "y"))), {}, regimes=chances)


@register
def _(result: Assessments, coverage: float) -> Curves:
    index = index_for(result.labels, len(result.level))
    estimates = {"level": _normal(result.level, result.level_std, index, coverage)}
    chances = "change_probability", "outlier_probability"
    for name in chances:
        estimates[name] = pd.DataFrame({"mean": np.asarray(getattr(result, name))}, index)
    others = {"alarm": result.alarm, "change_index": result.change_index}
    rows = np.flatnonzero(result.alarm)
    alarms = tuple(zip(np.asarray(result.change_index)[rows].tolist(), rows.tolist(), strict=True))
    return Curves(
        estimates, _data(result.labels, ["level"]), others, alarms=alarms, probabilities=chances
    )


@register
def _(result: Removal, coverage: float) -> Curves:
    index = index_for(result.labels, len(result.trend))
    estimates = {
        "background": _normal(result.background, result.background_std, index, coverage),
        "cleaned": pd.DataFrame({"mean": np.asarray(result.cleaned)}, index),
        "trend": _normal(result.trend, result.trend_std, index, coverage),
    }
    return Curves(estimates, _data(result.labels, ["data"]), {})


@register
def _(result: RegressionPaths, coverage: float) -> Curves:
    index, names = index_for(result.labels, len(result.errors)), result.labels.entries
    means, errors = (_entries(x, names, "x") for x in (result.coefficients, result.errors))
    estimates = {name: _normal(x, errors[name], index, coverage) for name, x in means.items()}
    return Curves(estimates, {}, {"noise_var": result.noise_var}, settles=True)


@register
def _(result: VARMAPaths, coverage: float) -> Curves:
    index, estimates = index_for(result.labels, len(result.ar)), {}
    series = result.labels.series or range(result.intercept.shape[1])
    for name in ("ar", "ma", "intercept"):
        means, errors = (np.asarray(getattr(result, x)) for x in (name, f"{name}_errors"))
        for at in np.ndindex(means.shape[1:]):
            place = [*at[:-2], *(series[x] for x in at[-2:])]
            own = _normal(means[:, *at], errors[:, *at], index, coverage)
            estimates[f"{name}[{', '.join(map(str, place))}]"] = own
    return Curves(estimates, {}, {}, settles=True)


def _entries(tree: Any, names: tuple[str, ...], stem: str) -> dict[str, np.ndarray]:
    """A vector for each number in a time step, under its name or else its place."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        key, array = (
            jax.tree_util.keystr(path, simple=True, separator=".") or stem,
            np.asarray(leaf),
        )
        for at in np.ndindex(array.shape[1:]):
            found[key + (str(list(at)) if array[0].size > 1 else "")] = array[:, *at]
    return dict(zip(names, found.values(), strict=True)) if len(set(names)) == len(found) else found


def _normal(mean: Any, std: Any, index: pd.Index, coverage: float) -> pd.DataFrame:
    mean, half = np.asarray(mean), np.asarray(std) * ndtri((1 + coverage) / 2)
    return pd.DataFrame({"mean": mean, "lower": mean - half, "upper": mean + half}, index)


def _past(labels: Labels) -> pd.Index:
    if labels.rows is not None:
        return labels.rows
    return pd.RangeIndex(-1, 0) if labels.data is None else pd.RangeIndex(len(labels.data))


def _data(labels: Labels, names: list[str]) -> dict[str, pd.Series]:
    if labels.data is None:
        return {}
    columns = np.asarray(labels.data).reshape(len(labels.data), -1).T
    return {name: pd.Series(x, _past(labels)) for name, x in zip(names, columns, strict=True)}
