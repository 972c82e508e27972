"""From the file's columns to evenly spaced channels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.background.schema import BackgroundConfig


@dataclass(frozen=True)
class Layout:
    """``frame`` has a column for each channel. The arrays come from a raw record only."""

    frame: pd.DataFrame
    dt: float
    period: float | None
    offsets: np.ndarray | None = None
    detectors: np.ndarray | None = None  # by name
    steps: np.ndarray | None = None


def lay_out(table: pd.DataFrame, config: BackgroundConfig) -> Layout:
    if config.pattern and config.spin_period is None:
        raise InputError("--pattern needs --spin-period, the time of one turn.")
    if config.sides and not config.pattern:
        raise InputError("--sides describes a raw record, so it needs --pattern.")
    if config.spin_period and not config.dt and isinstance(table.index, pd.RangeIndex):
        raise InputError("--spin-period needs --dt, as the file has no times.")
    places = len(config.pattern) or 1
    dt, period = config.dt or places * _spacing(table.index), config.period
    if period is None and config.spin_period:
        period = jf.background.beat_period(dt, config.spin_period)
    if not config.pattern or config.spin_period is None:
        return Layout(table, dt, period)
    values, offsets, detectors, steps = jf.background.split_record(
        table.to_numpy(),
        np.array(config.pattern),
        dt,
        config.spin_period,
        np.array(config.sides or 0),
    )
    if config.period is not None:  # the offsets hold for the spin's own direction
        period = abs(config.period) * np.sign(jf.background.beat_period(dt, config.spin_period))
    named = table.columns.to_numpy()[detectors]
    names = [f"{name}/{at % places}" for at, name in enumerate(named)]
    frame = pd.DataFrame(values, table.index[::places], names)
    return Layout(frame, dt, period, offsets, named, steps)


def _spacing(times: pd.Index) -> float:
    """In seconds, for dates."""
    gap = (times[-1] - times[0]) / max(len(times) - 1, 1)
    return float(gap.total_seconds() if isinstance(gap, pd.Timedelta) else gap) or 1.0
