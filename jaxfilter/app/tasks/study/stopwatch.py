"""Timing a batch with its compilation apart, without running it twice."""

import threading
import time
from typing import Any, Self

import jax


class Stopwatch:
    """Enter it round ``jf.batch``, and pass it as ``progress``.

    JAX reports each trace and compilation. The work starts when the last one before the first
    chunk is done, and ends with the last chunk.
    """

    def __enter__(self) -> Self:
        self._thread = threading.get_ident()
        self._entered = self._started = self._ended = time.perf_counter()
        self._running = False
        jax.monitoring.register_event_duration_secs_listener(self._heard)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_duration_listener(self._heard)

    def __call__(self, done: int, total: int) -> None:
        self._running, self._ended = True, time.perf_counter()

    def _heard(self, event: str, duration_secs: float, **_: Any) -> None:
        is_ours = threading.get_ident() == self._thread
        if is_ours and not self._running and event.startswith("/jax/core/compile/"):
            self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return self._ended - self._started

    @property
    def compile_seconds(self) -> float:
        return self._started - self._entered
