"""The models that a config asks for, checked against the size limits."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.config.schema import listed_orders
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.columns import check_output_size
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.noises import distributions
from jaxfilter.app.tasks.decompose.schema import LINEAR, DecomposeConfig
from jaxfilter.core.timeline import Timeline
from jaxfilter.families.additive import as_family
from jaxfilter.families.family import constraints_of
from jaxfilter.labelled.arranging import time_text

MAX_CANDIDATES = 24
MAX_STATES = 500
MAX_STATES_TIMES_ROWS = 50_000_000

# A state for each row of a longer season is slow, so dates alone never lead to that.
_LONGEST_AUTOMATIC_DUMMY_SEASON = 100
_AUTOMATIC_HARMONICS = 6
# Beside other seasons, even a day of hours is smooth enough for harmonics.
_LONGEST_DUMMY_AMONG_SEASONS = 12
# The keys that ask for more than `jf.Structural` has.
_FURTHER = (
    *("log", "drift", "damped", "cycle", "cycle_period", "ma", "drifting", "pulse", "step"),
    *("slope", "holidays", "trading_days", "counts", "distribution", "exposure"),
)

Season = tuple[float, int | None]  # the period and the number of harmonics


class Candidate(NamedTuple):
    model: dict[str, Any]  # as summary.json describes it
    normal: Any  # the family with normal noise, by which the orders are chosen
    family: Any
    states: int


def build_candidates(config: DecomposeConfig, data: Data, notes: list[str]) -> list[Candidate]:
    """Return one for each pair of trend and AR orders."""
    trends: Any = [LINEAR] if config.trend == LINEAR else config.trend
    orders = [
        (trend, ar)
        for trend in listed_orders(trends, auto=[2] if config.damped else [1, 2])
        for ar in listed_orders(config.ar, auto=[0, 1, 2])
    ]
    if len(orders) > MAX_CANDIDATES:
        raise InputError(
            f"The trend and AR orders make {len(orders)} candidates, and the limit is "
            f"{MAX_CANDIDATES}; list fewer."
        )
    seasons = _seasons(config, data, notes)
    if any(not trend for trend, _ in orders):
        for key in filter(
            config.model_dump(exclude_defaults=True).get, ("trend_noise", "drift", "damped")
        ):
            raise InputError(f"--{key.replace('_', '-')} needs a trend; leave 0 out of --trend.")
    if "seasonal_noise" in config.noises and not seasons:
        raise InputError("--seasonal-noise needs a season; give its period with --seasonal.")
    try:
        candidates = [_candidate(trend, ar, seasons, config, data) for trend, ar in orders]
    except (ValueError, TypeError) as error:
        raise InputError(f"The model is not valid: {str(error).rstrip('.')}.") from None
    _check_size(max(candidate.states for candidate in candidates), data)
    return candidates


def _candidate(
    trend: Any, ar: int, seasons: list[Season], config: DecomposeConfig, data: Data
) -> Candidate:
    further = config.model_dump(include=set(_FURTHER), exclude_defaults=True)

    def family(**noises: Any) -> Any:
        if further or trend == LINEAR or len(seasons) > 1:
            return _sum(trend, ar, seasons, config, data, noises)
        period, harmonics = seasons[0] if seasons else (None, None)
        regressors = data.regressors or None
        return jf.Structural(
            trend, period, ar, harmonics=harmonics, regressors=regressors, **noises
        )

    normal = family()
    parts = [part for part in normal.components if isinstance(part, jf.components.Seasonal)]
    model = {"trend": trend}
    for key, own in (("seasonal", "period"), ("harmonics", "harmonics")):
        values = [getattr(part, own) for part in parts]
        model[key] = values if len(values) > 1 else next(iter(values), None)
    wanted = family(**distributions(config)) if config.noises else normal
    if config.counts:
        wanted = jf.DynamicGLM(normal, config.distribution, data.exposure)
    return Candidate(model | {"ar": ar} | further | config.noises, normal, wanted, _states(normal))


def _sum(
    trend: Any, ar: int, seasons: list[Season], config: DecomposeConfig, data: Data, noises: Any
) -> Any:
    c, times = jf.components, data.targets.index
    dates = times.append(data.future) if isinstance(times, pd.DatetimeIndex) else None
    if dates is None and (config.holidays or config.trading_days):
        raise InputError("--holidays and --trading-days need a file with dates.")
    options = {"drift": config.drift, "damped": config.damped, "noise": noises.get("trend_noise")}
    parts: list[Any] = []
    if trend:
        parts.append(
            c.LocalLinearTrend(**options) if trend == LINEAR else c.Trend(trend, **options)
        )
    parts += [c.Seasonal(*season, noise=noises.get("seasonal_noise")) for season in seasons]
    if config.cycle or config.cycle_period:
        parts.append(c.Cycle(config.cycle_period and (config.cycle_period * 2)[:2]))
    if ar or config.ma:
        parts.append(c.ARMA(ar, config.ma))
    if data.regressors:
        parts.append(c.Regression(data.regressors))
    if data.drifting:
        parts.append(c.Regression(data.drifting, drifting=True, name="drifting"))
    for kind in ("pulse", "step", "slope"):
        for at in getattr(config, kind):
            when = _row(kind, at, times) if dates is None else time_text(at)
            parts.append(c.Intervention(when, kind, dates=dates, name=f"{kind}_{time_text(at)}"))
    parts += [c.Holidays(config.holidays, dates)] if config.holidays else []
    parts += [c.TradingDays(dates)] if config.trading_days else []
    if not parts:
        raise ValueError("it needs a trend, a season or another component")
    family = as_family(functools.reduce(operator.add, parts)).covering(Timeline(len(times)))
    noise = noises.get("observation_noise")
    return family if noise is None else family.with_noise(noise)


def _row(kind: str, text: str, times: pd.Index) -> int:
    rows = np.flatnonzero(times == pd.to_numeric(text, errors="coerce"))
    if not rows.size:
        raise InputError(
            f"--{kind} must be one of the file's times, {times[0]} to {times[-1]}; got {text!r}."
        )
    return int(rows[0])


def _states(family: Any) -> int:
    if isinstance(family, jf.Structural):
        return family.state_size
    params = {name: one.value for name, one in constraints_of(family, 1).items()}
    return sum(part.block(params).state_size for part in family.components)


def _seasons(config: DecomposeConfig, data: Data, notes: list[str]) -> list[Season]:
    periods = config.seasonal if isinstance(config.seasonal, list) else [config.seasonal]
    given: Any = config.harmonics
    counts = given if isinstance(given, list) else [given] * len(periods)
    if len(counts) != len(periods):
        raise InputError(f"--harmonics must give one number, or one for each of {periods}.")
    seasons = []
    for asked, count in zip(periods, counts, strict=True):
        period, harmonics = _season(asked, count, data, notes)
        if period and len(periods) > 1 and not isinstance(given, list):
            is_dummy = period == min(periods) and period <= _LONGEST_DUMMY_AMONG_SEASONS
            most = min(given or _AUTOMATIC_HARMONICS, int(period // 2))
            harmonics = None if is_dummy and not given else most
        seasons += [(period, harmonics)] if period else []
    return seasons


def _season(
    asked: Any, harmonics: int | None, data: Data, notes: list[str]
) -> tuple[float | None, int | None]:
    """Return the period and the number of harmonics."""
    rows = len(data.targets)
    if not isinstance(asked, str):
        if asked > rows:
            raise InputError(
                f"A season of {asked:,} rows is longer than the series, which has "
                f"{rows:,}; shorten --seasonal."
            )
        return asked, harmonics
    if asked == "none" or data.season is None:
        if harmonics is not None:
            raise InputError("--harmonics needs a season; give its period with --seasonal.")
        return None, None

    period = int(data.season) if float(data.season).is_integer() else data.season
    if rows < 2 * period:
        notes.append(f"Left out the season of {period:.4g} rows: there are under two full periods.")
        return None, None
    if harmonics is None and period > _LONGEST_AUTOMATIC_DUMMY_SEASON:
        harmonics = _AUTOMATIC_HARMONICS
        notes.append(f"Built the long season from {harmonics} harmonics; --harmonics changes that.")
    return period, harmonics


def _check_size(states: int, data: Data) -> None:
    rows = len(data.targets) + len(data.future)
    if states > MAX_STATES:
        raise InputError(
            f"The model has {states:,} states, and the limit is {MAX_STATES}; use a few "
            "--harmonics for a long season, or fewer regressors."
        )
    if states * rows > MAX_STATES_TIMES_ROWS:
        raise InputError(
            f"{states} states times {rows:,} rows is over {MAX_STATES_TIMES_ROWS:,}, the limit; "
            "use a few --harmonics, or fewer rows."
        )
    check_output_size(len(data.targets.columns), rows)
