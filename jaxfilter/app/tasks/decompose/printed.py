"""What a decomposition says in the terminal."""

import math
from typing import Any

import numpy as np

from jaxfilter.app.tasks.columns import Outcome, forecast_table, heading, shown_records
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.terminal import aligned
from jaxfilter.text import counted


def summary_lines(results: dict[str, Outcome], data: Data, centre: str) -> list[str]:
    """Describe one column in full, or many in a line each."""
    shown, more = shown_records(results)
    lines = [heading(list(results), data.targets.index), *_choice_table(shown)]
    if len(results) == 1:
        (result,) = results.values()
        return [*lines, "", *result.text.splitlines(), *forecast_table(result.future, centre)]
    return [*lines, "", *_fit_table(shown), *more]


def model_name(model: dict[str, Any]) -> str:
    parts = [f"trend {model['trend']}"]
    for period, harmonics in seasons_of(model):
        waves = f" ({counted(harmonics, 'harmonic')})" if harmonics else ""
        parts.append(f"season {round(period, 2):g}{waves}")
    parts += [f"{key.upper()} {model[key]}" for key in ("ar", "ma") if model.get(key)]
    words = "drift", "damped", "cycle", "cycle_period", "holidays", "trading_days", "log", "counts"
    named = (key.removesuffix("_period").replace("_", " ") for key in words if model.get(key))
    parts += dict.fromkeys(named)
    parts += [f"{model[key]} {key.replace('_', ' ')}" for key in model if key.endswith("_noise")]
    return ", ".join(parts)


def seasons_of(model: dict[str, Any]) -> list[tuple[float, int | None]]:
    periods, harmonics = model["seasonal"], model["harmonics"]
    if isinstance(periods, list):
        return list(zip(periods, harmonics, strict=True))
    return [(periods, harmonics)] if periods else []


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
    names = {key: np.ndim(x) for record in records.values() for key, x in record["params"].items()}
    variances = [key for key, axes in names.items() if key.endswith("_var") and not axes]
    variances.sort(key=lambda key: key == "noise_var")
    rows = [["column", "model", "log-likelihood", *variances]]
    for name, record in records.items():
        params = record["params"]
        values = [f"{float(params[key]):.6g}" if key in params else "" for key in variances]
        rows.append([name, model_name(record["model"]), f"{record['log_likelihood']:.4f}", *values])
    return aligned(rows, left=2)
