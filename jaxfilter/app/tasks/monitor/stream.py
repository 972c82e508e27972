"""The monitor task on standard input."""

import json
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import click
import numpy as np

import jaxfilter as jf
from jaxfilter.app import monitor_files
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.monitor.lines import Sample, bounded_lines, parse
from jaxfilter.app.tasks.monitor.schema import MonitorConfig
from jaxfilter.app.text import printable
from jaxfilter.core.pytree import replace
from jaxfilter.monitor.changes import WINDOW
from jaxfilter.monitor.filters import OUTLIER_FLAG
from jaxfilter.monitor.transition import MonitorState

_SECONDS_BETWEEN_SAVES = 10


class _Watch(NamedTuple):
    """Replaced whole, so that an interrupt never saves half a step."""

    state: MonitorState
    seconds: float | None = None  # the last row's time
    times: tuple[Any, ...] = ()  # (row, time) of the values in the window
    seconds_before: float = math.inf

    def after(self, sample: Sample) -> tuple["_Watch", dict[str, Any] | None]:
        row, elapsed, missing = int(self.state.rows), 1.0, math.isnan(sample.value)
        if self.times and (sample.seconds is None) != (self.seconds is None):
            raise ValueError(
                f"it has {'no' if self.seconds is not None else 'a'} time, unlike earlier lines"
            )
        if sample.seconds is not None and self.seconds is not None:
            elapsed = sample.seconds - self.seconds
            # One stray time far ahead must not shut out every line after it.
            if elapsed < 0 < sample.seconds - self.seconds_before:
                elapsed = sample.seconds - self.seconds_before
        if elapsed < 0:
            raise ValueError("its time is before that of an earlier line")
        state, reading = jf.monitor.step(self.state, sample.value, elapsed)
        times = self.times if missing else (*self.times[1 - WINDOW :], (row, sample.time))
        before = math.inf if self.seconds is None else min(self.seconds, sample.seconds or math.inf)
        watch, event = _Watch(state, sample.seconds, times, before), None
        where = {"row": row, "time": sample.time, "value": sample.value}
        if np.asarray(reading.alarm):
            began = int(reading.change_index)
            event = {"event": "change", **where, "probability": float(reading.change_probability)}
            event |= {"change_row": began, "change_time": dict(times).get(began)}
        elif (probability := float(reading.outlier_probability)) > OUTLIER_FLAG:
            event = {"event": "outlier", **where, "probability": probability}
        return watch, event


def run(config: MonitorConfig) -> None:
    for key in ("column", "time", "encoding", "sheet"):
        if getattr(config, key):
            raise InputError(f"--{key} does not apply to standard input.")
    watch = _resumed(config)
    _save(watch, config)  # A file that cannot be written is found before any data are taken.
    saved_at, first, skipped = time.monotonic(), watch, False
    try:
        with _terminate_as_interrupt():
            for number, line in enumerate(bounded_lines(sys.stdin.buffer), start=1):
                if not line.strip() and watch.seconds is not None:
                    continue
                try:
                    watch, event = watch.after(parse(line, config))
                except ValueError as error:
                    click.echo(f"Skipped line {number}: {printable(str(error))}.", err=True)
                    skipped = True
                    continue
                if event:
                    click.echo(json.dumps(event))
                if time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    _save(watch, config)
                    saved_at = time.monotonic()
    finally:
        _save(watch, config)
    if skipped and watch is first:
        raise InputError("No line could be read.")


def _resumed(config: MonitorConfig) -> _Watch:
    if config.state is None or not os.path.lexists(config.state):
        return _Watch(jf.monitor.start(quiet_rows=config.quiet_rows))
    try:
        state, stream = monitor_files.read(config.state)
        seconds, times = stream.get("seconds"), dict(stream.get("times", ()))
        seconds = None if seconds is None else float(seconds)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot resume: {error}.") from None
    if "quiet_rows" in config.model_fields_set:
        state = replace(state, quiet_rows=0 * state.quiet_rows + config.quiet_rows)
    return _Watch(state, seconds, tuple(times.items()))


def _save(watch: _Watch, config: MonitorConfig) -> None:
    if config.state is None:
        return
    try:
        stream = {"seconds": watch.seconds, "times": watch.times}
        monitor_files.write(watch.state, config.state, stream)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot save the state to {config.state!r}: {reason}.") from None


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A service manager stops a process by SIGTERM, and the state must be saved then too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
