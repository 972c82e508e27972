"""A vintage as the model sees it: stationary, with each quarter in its last month."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.cells import find_name, listed, quoted
from jaxfilter.app.tasks import rates
from jaxfilter.app.tasks.nowcast.schema import NowcastConfig
from jaxfilter.app.tasks.source import read_source
from jaxfilter.labelled.news import lengthened


class Vintage(NamedTuple):
    frame: pd.DataFrame
    quarterly: list[str]
    notes: list[str]


def read_vintage(config: NowcastConfig, columns: list[str] | None) -> Vintage:
    table = read_source(config, columns)
    frame, notes = table.frame, list(table.notes)
    is_monthly = isinstance(frame.index, pd.DatetimeIndex) and table.season == 12
    quarterly = [name for name in frame if is_monthly and _is_quarterly(frame[name])]
    lags = {name: -frame[name].first_valid_index().month % 3 for name in quarterly}
    if early := [name for name in quarterly if lags[name]]:
        frame = frame.reindex(lengthened(frame.index, len(frame) + 2))
        frame = frame.assign(**{name: frame[name].shift(lags[name]) for name in early})
        frame = frame.loc[: max(frame.last_valid_index(), table.frame.index[-1])]
        notes.append(f"Moved the values of {listed(early)} to the last month of their quarters.")
    differenced, kept = (
        [find_name(x, frame) for x in own] for own in (config.difference, config.level)
    )
    if "all" in config.growth and "all" not in frame:
        growing = [name for name in frame if name not in differenced + kept]
    else:
        growing = [find_name(name, frame) for name in config.growth]
    if both := [name for name in growing if name in differenced]:
        raise InputError(f"{listed(both)} is named by both --growth and --difference; keep one.")
    wrong = listed([name for name in growing if (frame[name] <= 0).any()] or [""])
    instead = f" Name {wrong} with --difference or --level."
    changed = {name: rates.logarithm(frame[name], instead) for name in growing} | {
        x: frame[x] for x in differenced
    }
    frame = frame.assign(**{x: own.diff(3 if x in quarterly else 1) for x, own in changed.items()})
    return Vintage(frame, quarterly, notes)


def blocks_of(config: NowcastConfig, frame: pd.DataFrame) -> dict[str, list[str]]:
    blocks: dict[str, list[str]] = {}
    for entry in config.block:
        name, _, columns = entry.partition("=")
        if not (name and columns) or name in blocks:
            raise InputError(f"--block takes a new NAME=COLUMN,COLUMN,...; got {quoted(entry)}.")
        blocks[name] = [find_name(column.strip(), frame) for column in columns.split(",")]
    return blocks


def _is_quarterly(column: pd.Series) -> bool:
    steps = np.diff(np.flatnonzero(column.notna()))
    return len(steps) > 1 and not (steps % 3).any() and steps.min() == 3
