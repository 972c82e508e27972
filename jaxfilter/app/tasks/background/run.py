"""The background task: clean every channel, and gather the results."""

import itertools
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.errors import InputError, RunError
from jaxfilter.app.tables.cells import listed, quoted
from jaxfilter.app.tasks import columns
from jaxfilter.app.tasks.background import figures
from jaxfilter.app.tasks.background.layout import Layout, lay_out
from jaxfilter.app.tasks.background.schema import BackgroundConfig
from jaxfilter.app.tasks.report import Report, Reserve
from jaxfilter.app.tasks.source import read_source
from jaxfilter.app.terminal import aligned
from jaxfilter.background.removal import Removal
from jaxfilter.progress import ProgressBar
from jaxfilter.text import counted

_PARAMS = "period", "phase", "intensity_ratio", "trend_ratio", "noise_var"
_MAX_PRINTED_CHANNELS = 10


def run(config: BackgroundConfig, reserve: Reserve) -> Report:
    table = read_source(config, config.column or None)
    columns.check_output_size(*table.frame.shape[::-1])
    try:
        layout = lay_out(table.frame, config)
        names = list(layout.frame)
        reserve(["figure.png", "images.png"][: len(names)])
        result = _removed(layout, config)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    records = {name: _record(result, at, config) for at, name in enumerate(names)}
    if np.isnan(result.period).all():
        raise RunError(f"Cannot clean {quoted(names[0])}: {records[names[0]]['message']}.")

    order = np.argsort(-np.nan_to_num(np.abs(result.background).mean(1), nan=-1), kind="stable")
    parts = _parts(layout, result, config.coverage)
    shown = pd.DataFrame({key: part[order[0]] for key, part in parts.items()}, layout.frame.index)
    one = jax.tree.map(lambda x: x[order[0]], result)
    drawn: dict[str, Any] = {
        "figure.png": partial(figures.channel, names[order[0]], shown, one, config)
    }
    if len(names) > 1:
        drawn["images.png"] = partial(figures.images, layout, result)
    labels = {
        "time": np.tile(layout.frame.index, len(names)),
        "column": pd.Categorical(names).repeat(len(layout.frame)),
    }
    period = float(one.period) if one.detected else None
    summary = {"dt": layout.dt, "period": period, "coverage": config.coverage}
    summary |= {"params": records[names[0]]["params"]} if len(names) == 1 else {}
    return Report(
        lines=_lines(layout, {names[at]: records[names[at]] for at in order}),
        summary=summary | {"columns": records},
        series=pd.DataFrame(labels | {key: part.ravel() for key, part in parts.items()}),
        figures=drawn,
        notes=[*table.notes, *_notes(records)],
    )


def _removed(layout: Layout, config: BackgroundConfig) -> Removal:
    orders = config.intensity_order, config.trend_order
    with np.errstate(over="ignore"), ProgressBar("Cleaning channels") as progress:
        result = jf.background.remove_all(
            layout.frame.to_numpy(config.precision),
            layout.dt,
            layout.period,
            offsets=layout.offsets,
            shape=config.shape,
            orders=list(itertools.product(*([1, 2] if k == "auto" else [k] for k in orders))),
            noise=config.noise,
            burn_in=config.burn_in,
            progress=progress,
        )
    return jax.device_get(result)


def _record(result: Removal, at: int, config: BackgroundConfig) -> dict[str, Any]:
    status, detected = jf.Status(int(result.status[at])), bool(result.detected[at])
    return {
        "status": status.name.lower(),
        "message": status.message if status else None,
        "detected": detected,
        "shape": config.shape[result.shape_index[at]] if detected else None,
        "orders": result.orders[at],
        "params": {key: getattr(result, key)[at] for key in _PARAMS[0 if detected else 3 :]},
        "abic": result.abic[at],
        "trend_only_abic": result.trend_only_abic[at],
    }


def _parts(layout: Layout, result: Removal, coverage: float) -> dict[str, Any]:
    parts = {"data": layout.frame.to_numpy().T, "cleaned": result.cleaned}
    for name in ("background", "trend"):
        mean = getattr(result, name)
        reach = NormalDist().inv_cdf((1 + coverage) / 2) * getattr(result, f"{name}_std")
        parts |= {name: mean, f"{name}_lower": mean - reach, f"{name}_upper": mean + reach}
    return parts


def _lines(layout: Layout, records: dict[str, Any]) -> list[str]:
    found = {name: record for name, record in records.items() if record["detected"]}
    heading = columns.heading(list(records), layout.frame.index)
    lines = [heading, f"Found a background in {len(found):,} of {counted(len(records), 'channel')}"]
    rows = [["strongest channels", "shape", "period", "phase", "τ_I²", "τ_t²", "σ²"]]
    for name, record in list(found.items())[:_MAX_PRINTED_CHANNELS]:
        rows.append([name, record["shape"], *(f"{x:.5g}" for x in record["params"].values())])
    return [*lines, "", *aligned(rows)] if found else lines


def _notes(records: dict[str, Any]) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name, record in records.items():
        if record["status"] == "not_converged":
            groups.setdefault("The search stopped short", []).append(name)
        elif record["message"]:
            groups.setdefault(f"Not cleaned, as {record['message']}", []).append(name)
    return [f"{reason}: {listed(names)}." for reason, names in groups.items()]
