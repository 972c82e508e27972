"""What a decomposition says in the terminal."""

import math
from typing import Any

import pandas as pd

from jaxfilter.app.tables.cells import counted, listed
from jaxfilter.app.tasks.decompose.data import Data
from jaxfilter.app.tasks.decompose.estimate import COMPONENTS, Decomposition
from jaxfilter.app.terminal import aligned

MAX_PRINTED_COLUMNS = 30


def summary_lines(results: dict[str, Decomposition], data: Data) -> list[str]:
    """Describe one column in full, or many in a line each."""
    fitted = {name: result.record for name, result in results.items() if result.past is not None}
    shown = dict(list(fitted.items())[:MAX_PRINTED_COLUMNS])
    times = data.targets.index
    subject = next(iter(results)) if len(results) == 1 else counted(len(results), "column")
    lines = [f"{subject}: {counted(len(times), 'row')}, {_time(times[0])} to {_time(times[-1])}"]
    lines += _choice_table(shown)
    if len(results) == 1:
        (result,) = results.values()
        return [*lines, "", *result.text.splitlines(), *_forecast_table(result.future)]
    lines += ["", *_fit_table(shown)]
    if len(fitted) > len(shown):
        lines.append(f"... and {len(fitted) - len(shown):,} more in summary.json")
    return lines


def warnings(results: dict[str, Decomposition]) -> list[str]:
    """Name the columns that failed or need care, grouped by the reason."""
    groups: dict[str, list[str]] = {}
    for name, result in results.items():
        record, past = result.record, result.past
        reasons = []
        if past is None:
            reasons.append(f"Could not fit {{}} ({record['status']}): {record['message']}.")
        else:
            if not record["converged"]:
                reasons.append("The search for {} stopped short, so the fit may not be the best.")
            if past.filter(COMPONENTS)[past["residual"].notna()].isna().any(axis=None):
                reasons.append("The data of {} do not determine every component; some are blank.")
        for reason in reasons:
            groups.setdefault(reason, []).append(name)
    return [reason.replace("{}", listed(names), 1) for reason, names in groups.items()]


def model_name(model: dict[str, Any]) -> str:
    parts = [f"trend {model['trend']}"]
    if model["seasonal"]:
        waves = f" ({counted(model['harmonics'], 'harmonic')})" if model["harmonics"] else ""
        parts.append(f"season {round(model['seasonal'], 2):g}{waves}")
    if model["ar"]:
        parts.append(f"AR {model['ar']}")
    return ", ".join(parts)


def _choice_table(records: dict[str, dict[str, Any]]) -> list[str]:
    candidates = next(iter(records.values()))["candidates"]
    if len(candidates) == 1:
        return []
    has_ar = any(candidate["ar"] for candidate in candidates)
    headings = [f"trend {item['trend']}" + f", AR {item['ar']}" * has_ar for item in candidates]
    rows = [["AIC (* chosen)", *(f"{heading} " for heading in headings)]]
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


def _forecast_table(future: pd.DataFrame | None) -> list[str]:
    if future is None:
        return []
    ends = future.iloc[sorted({0, len(future) - 1})]
    rows = [[_time(time), *(f"{value:.6g}" for value in row)] for time, *row in ends.itertuples()]
    return ["", *aligned([["forecast", "mean", "lower", "upper"], *rows])]


def _time(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
