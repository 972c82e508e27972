"""The monitor task on standard input."""

import json
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import click
import numpy as np

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.tasks.monitor.clock import Clock
from jaxfilter.app.tasks.monitor.lines import Sample, bounded_lines, parse
from jaxfilter.app.tasks.monitor.options import options
from jaxfilter.app.tasks.monitor.schema import MonitorConfig
from jaxfilter.core.pytree import replace
from jaxfilter.monitor.changes import SPAN
from jaxfilter.monitor.constants import REPORTED
from jaxfilter.monitor.transition import MonitorState
from jaxfilter.saving import monitors
from jaxfilter.text import printable

_SECONDS_BETWEEN_SAVES = 5


class _Watch(NamedTuple):
    """Replaced whole, so that an interrupt never saves half a step."""

    state: MonitorState
    clock: Clock = Clock()
    times: tuple[Any, ...] = ()  # (row, time) of the values in which a change may have begun
    pace: float = 0.0  # the usual time between rows, which a season needs

    def caught_up(self, elapsed: float) -> "_Watch":
        """A season counts rows, so each that the times show to be absent is taken as missing."""
        if self.state.season is None or self.clock.seconds is None:
            return self
        rows, state = round(elapsed / self.pace) if self.pace else 0, self.state
        for _ in range(max(rows - 1, 0) % len(self.state.season.last)):
            state = jf.monitor.step(state, math.nan, 0.0)[0]
        pace = self.pace + (elapsed / rows - self.pace) / 16 if rows else elapsed or self.pace
        return self._replace(state=state, pace=pace)

    def after(self, sample: Sample, clock: Clock, elapsed: float) -> tuple["_Watch", Any]:
        row, kept = int(self.state.rows), max(SPAN, getattr(self.state.method, "window", 0))
        state, reading = jf.monitor.step(self.state, sample.value, elapsed)
        times = (
            self.times if math.isnan(sample.value) else (*self.times[-kept:], (row, sample.time))
        )
        watch, event = _Watch(state, clock, times, self.pace), None
        where = {"row": row, "time": sample.time, "value": sample.value}
        if np.asarray(reading.alarm):
            began = int(reading.change_index)
            event = {"event": "change", **where, "probability": float(reading.change_probability)}
            event |= {"change_row": began, "change_time": dict(times).get(began)}
        elif (probability := float(reading.outlier_probability)) > REPORTED:
            event = {"event": "outlier", **where, "probability": probability}
        return watch, event


def run(config: MonitorConfig) -> None:
    for key in ("column", "time", "id", "encoding", "sheet"):
        if getattr(config, key):
            raise InputError(f"--{key} does not apply to standard input.")
    watch = _resumed(config)
    _save(watch, config)  # A file that cannot be written is found before any data are taken.
    first, skipped = watch.state, False
    with _terminate_as_interrupt(), _kept_saved(lambda: watch, config) as failures:
        for number, line in enumerate(bounded_lines(sys.stdin.buffer), start=1):
            if failures:
                raise failures[0]
            if not line.strip() and watch.clock.seconds is not None:
                continue
            try:
                sample = parse(line, config)
                if watch.times and (sample.seconds is None) != (watch.clock.seconds is None):
                    has = "no" if sample.seconds is None else "a"
                    raise ValueError(f"it has {has} time, unlike earlier lines")
                # After a restart, the source may send again all that it ever sent.
                repeats = SPAN + 10 * int(first.rows) * (watch.state is first)
                clock, elapsed = watch.clock.at(sample.seconds, repeats)
                if elapsed is None:
                    watch = watch._replace(clock=clock)
                    raise ValueError("its time is before that of an earlier line, or repeats it")
                watch, event = watch.caught_up(elapsed).after(sample, clock, elapsed)
            except ValueError as error:
                click.echo(f"Skipped line {number}: {printable(str(error))}.", err=True)
                skipped = True
                continue
            if event:
                click.echo(json.dumps(event))
    if skipped and watch.state is first:
        raise InputError("No line could be read, or none was new.")


@contextmanager
def _kept_saved(current: Callable[[], _Watch], config: MonitorConfig) -> Iterator[list[Exception]]:
    """From a thread, since a pipe can be silent for long. It yields what that thread raises."""
    done, failures = threading.Event(), list[Exception]()

    def keep(saved: _Watch) -> None:
        while not done.wait(_SECONDS_BETWEEN_SAVES):
            try:
                if (watch := current()) is not saved:
                    _save(saved := watch, config)
            except InputError as error:
                failures.append(error)

    thread = threading.Thread(target=keep, args=(current(),), daemon=True)
    thread.start()
    try:
        yield failures
    finally:
        done.set()
        thread.join()
        _save(current(), config)


def _resumed(config: MonitorConfig) -> _Watch:
    if config.state is None or not os.path.lexists(os.path.expanduser(config.state)):
        return _Watch(jf.monitor.start(**options(config)))
    try:
        state, stream = monitors.read(config.state)
        seconds, times = stream.get("seconds"), dict(stream.get("times", ()))
        seconds, pace = None if seconds is None else float(seconds), float(stream.get("pace", 0))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot resume: {error}.") from None
    if "quiet_rows" in config.model_fields_set:
        state = replace(state, quiet_rows=0 * state.quiet_rows + config.quiet_rows)
    method, settings, season = monitors.settings_of(state)
    for key, saved in {
        "method": method,
        "season": season,
        "window": settings.get("window"),
    }.items():
        if key in config.model_fields_set and getattr(config, key) != saved:
            raise InputError(
                f"Cannot resume with another --{key}: the state has {saved or 'none'}."
            )
    return _Watch(state, Clock(seconds), tuple(times.items()), pace)


def _save(watch: _Watch, config: MonitorConfig) -> None:
    if config.state is None:
        return
    try:
        stream = {"seconds": watch.clock.seconds, "times": watch.times, "pace": watch.pace}
        monitors.write(watch.state, config.state, stream)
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
