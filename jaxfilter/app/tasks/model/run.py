"""The model task: build the named model, fit it if asked, then filter, smooth and forecast."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.functions import load_model, one_line_failures, required_model
from jaxfilter.app.methods import build_method, check_size
from jaxfilter.app.tables.cells import listed
from jaxfilter.app.tasks import estimates
from jaxfilter.app.tasks.columns import MAX_OUTPUT_ROWS, heading
from jaxfilter.app.tasks.model import figure, priors
from jaxfilter.app.tasks.model.data import read_data
from jaxfilter.app.tasks.model.schema import ModelConfig
from jaxfilter.app.tasks.model.starts import read_starts
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.arguments import chosen_method, specialised
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.model import Model
from jaxfilter.inference.bayes.priors import with_starts_from
from jaxfilter.labelled import draws
from jaxfilter.models.binding import bound
from jaxfilter.models.reporting import names_of
from jaxfilter.text import counted


def run(config: ModelConfig, reserve: Reserve) -> Report:
    method = build_method(config.method) if config.method else None
    starts = read_starts(config.start, config.params)
    if prior := priors.read_priors(config.prior, config.params):
        starts = with_starts_from(prior, starts)
    table = read_data(config)
    reserve(["figure.png", *["posterior.png", "draws.csv"] * bool(prior)])
    build = partial(_build, load_model(config.model), config.params)
    frame, names = table.frame, list(table.frame)
    times, past_rows = table.future, table.past
    with np.errstate(over="ignore"):  # What float32 cannot hold is refused by the verbs.
        y = frame.to_numpy().astype(config.precision)
    key = jax.random.key(config.seed)

    with one_line_failures(config.model), estimates.collected_warnings() as caught:
        model = build({name: getattr(start, "value", start) for name, start in starts.items()})
        rows = Covariates.read(
            table.whole.get("inputs"), table.whole.get("times"), len(y) + len(times), y.dtype
        )
        example = specialised(bound(model, rows, y.dtype), y.dtype)
        method = _checked_method(example, method, names, len(frame) + config.forecast)
        fit, drawn, params = None, None, {}
        if prior:
            sizes: Any = {"draws": config.draws, "chains": config.chains}
            drawn = jf.posterior(
                build, y, method, prior=prior, start=starts, key=key, **sizes, **past_rows
            )
            params = {name: np.median(x, (0, 1)) for name, x in drawn.samples.items()}
            model = build(params)
        elif starts:
            fit = jf.fit(build, y, method, start=starts, key=key, **past_rows)
            model = fit.model
        levels = estimates.band_levels(method, config.coverage)
        options: dict[str, Any] = {"key": key, "save": "var", "quantiles": levels}
        filtered = jf.filter(model, y, method, **options, **past_rows)
        smoothed = jf.smooth(model, y, method, **options, **past_rows)
        ahead = None
        if len(times) and drawn:
            future_rows = {name: rows[len(y) :] for name, rows in table.whole.items()}
            ends = (1 - config.coverage) / 2, 0.5, (1 + config.coverage) / 2
            ahead = drawn.forecast(len(times), key=key, quantiles=ends, **future_rows)
        elif len(times):
            ahead = jf.forecast(model, y, len(times), method, **options, **table.whole)
        if fit is None:
            value = float(filtered.log_likelihood)
            summary, text = (
                {"params": params, "log_likelihood": value},
                f"log-likelihood {value:.4f}",
            )
            if drawn:
                summary, text = summary | priors.record(drawn, config.coverage), drawn.summary()
        else:
            summary, text = estimates.fit_record(fit), fit.summary()

    series, states = _endings(len(names)), _endings(example.state_size)
    data = {f"data{ending}": frame[name] for ending, name in zip(series, names, strict=True)}
    for name, result in (("filtered", filtered), ("smoothed", smoothed)):
        data |= _bands(name, result, states, config.coverage)
    past = pd.DataFrame(data, index=frame.index)
    forecasts = {} if ahead is None else _bands("forecast", ahead, series, config.coverage)
    future = pd.DataFrame(forecasts, index=times)
    title = f"{Path(config.model).name} by {type(method).__name__}"
    notes = [*table.notes, *estimates.as_notes(caught)]
    if max(len(series), len(states)) > figure.MAX_PANELS:
        notes.append(f"Drew at most {figure.MAX_PANELS} columns and {figure.MAX_PANELS} states.")
    named = dict(zip(states, names_of(example), strict=True))
    labels = dict(zip(series, names, strict=True))
    draw = partial(figure.draw, title, labels, named, past, future, config.coverage)
    return Report(
        lines=[heading(names, frame.index), "", title, *text.splitlines()],
        summary=summary | {"coverage": config.coverage, "data": names, "states": names_of(example)},
        series=pd.concat([past, future] if len(times) else [past])
        .rename_axis("time")
        .reset_index(),
        figures={"figure.png": draw}
        | ({"posterior.png": partial(draws.plot, drawn, config.coverage, Figure)} if drawn else {}),
        tables={"draws.csv": priors.table(drawn)} if drawn else {},
        notes=notes,
    )


def _build(function: Callable[..., Any], given: dict[str, Any], fitted: dict[str, Any]) -> Model:
    return required_model(function(**given, **fitted))


def _checked_method(
    model: Model, method: jf.Method | None, names: list[str], rows: int
) -> jf.Method:
    """Return the method to use, once the model, the data and the limits agree."""
    if model.observation_size != len(names):
        raise InputError(
            f"The model observes {counted(model.observation_size, 'column')}, and the data have "
            f"{listed(names)}; choose with the key 'column'."
        )
    if method is None and isinstance(model, jf.StateSpace) and not model.default_method():
        raise InputError('This model needs a [method] table, such as name = "particle", n = 1000.')
    method = chosen_method(model, None, model.dtype) if method is None else method
    check_size(method, rows, model.state_size)
    if (width := model.state_size + len(names)) * rows > MAX_OUTPUT_ROWS:
        raise InputError(
            f"{width:,} states and columns times {rows:,} rows is over {MAX_OUTPUT_ROWS:,}, the "
            "limit; use fewer rows."
        )
    return method


def _endings(count: int) -> list[str]:
    """Headings are numbered, since a column's own name could clash with another heading."""
    return [""] if count == 1 else [f"_{number}" for number in range(1, count + 1)]


def _bands(name: str, result: jf.Result, endings: list[str], coverage: float) -> dict[str, Any]:
    result = estimates.flattened(result)
    columns: dict[str, Any] = {}
    for entry, ending in enumerate(endings):
        columns |= estimates.with_band(name + ending, result, coverage, entry=entry)
    return columns
