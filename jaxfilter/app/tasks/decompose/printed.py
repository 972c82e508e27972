"""What a decomposition says in the terminal."""

import math
from typing import Any

import pandas as pd

from jaxfilter.app.tables.cells import counted
from jaxfilter.app.tasks.columns import Outcome, heading, shown_records, time_text
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.terminal import aligned


def summary_lines(results: dict[str, Outcome], data: Data, centre: str) -> list[str]:
    """Describe one column in full, or many in a line each."""
    shown, more = shown_records(results)
    lines = [heading(list(results), data.targets.index), *_choice_table(shown)]
    if len(results) == 1:
        (result,) = results.values()
        return [*lines, "", *result.text.splitlines(), *_forecast_table(result.future, centre)]
    return [*lines, "", *_fit_table(shown), *more]


def model_name(model: dict[str, Any]) -> str:
    parts = [f"trend {model['trend']}"]
    if model["seasonal"]:
        waves = f" ({counted(model['harmonics'], 'harmonic')})" if model["harmonics"] else ""
        parts.append(f"season {round(model['seasonal'], 2):g}{waves}")
    if model["ar"]:
        parts.append(f"AR {model['ar']}")
    parts += [f"{model[key]} {key.replace('_', ' ')}" for key in model if key.endswith("_noise")]
    return ", ".join(parts)


def _choice_table(records: dict[str, dict[str, Any]]) -> list[str]:
    candidates = next(iter(records.values()))["candidates"]
    if len(candidates) == 1:
        return []
    has_ar = any(candidate["ar"] for candidate in candidates)
    headings = [f"trend {item['trend']}" + f", AR {item['ar']}" * has_ar for item in candidates]
    rows = [["AIC (* chosen)", *(f"{title} " for title in headings)]]
    rows += [[name, *map(_score, record["candidates"])] for name, record in records.items()]
    return ["", *aligned(rows if len(rows) > 2 else list(zip(*rows, strict=True)))]


def _score(candidate: dict[str, Any]) -> str:
    score = f"{candidate['aic']:.2f}" if math.isfinite(candidate["aic"]) else "failed"
    return score + ("*" if candidate["chosen"] else " ")


def _fit_table(records: dict[str, dict[str, Any]]) -> list[str]:
    variances = [
        key
        for key in ("trend_var", "seasonal_var", "ar_var", "noise_var")
        if any(key in record["params"] for record in records.values())
    ]
    rows = [["column", "model", "log-likelihood", *variances]]
    for name, record in records.items():
        params = record["params"]
        values = [f"{float(params[key]):.6g}" if key in params else "" for key in variances]
        rows.append([name, model_name(record["model"]), f"{record['log_likelihood']:.4f}", *values])
    return aligned(rows, left=2)


def _forecast_table(future: pd.DataFrame | None, centre: str) -> list[str]:
    if future is None:
        return []
    ends = future.iloc[sorted({0, len(future) - 1})]
    rows = [
        [time_text(time), *(f"{value:.6g}" for value in row)] for time, *row in ends.itertuples()
    ]
    return ["", *aligned([["forecast", centre, "lower", "upper"], *rows])]
