"""Telling a progress function of each step that a compiled loop takes."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxfilter.backend.batching import is_tracing

# A number stands for the function, so that another function compiles nothing.
Ticket = Int[Array, ""] | None

_listeners: dict[int, Callable[[], None]] = {}
_numbers = itertools.count()


@contextmanager
def listening(progress: Any, total: int, arguments: Any) -> Iterator[Any]:
    """Gives the ticket for `tick`. A loop may take fewer steps than the `total`, or more."""
    if progress is None:
        yield None
        return
    if not callable(progress):
        raise TypeError(f"progress must be a function such as jf.ProgressBar(); got {progress!r}")
    if is_tracing(arguments):
        raise TypeError("progress cannot be shown under jit, vmap or grad; jf.batch has its own")
    number, done = next(_numbers), itertools.count(1)
    _listeners[number] = lambda: progress(min(next(done), total - 1), total)
    try:
        progress(0, total)
        yield np.int32(number)
        jax.effects_barrier()
    finally:
        del _listeners[number]
        progress(total, total)


def tick(ticket: Ticket) -> None:
    if ticket is not None:
        jax.debug.callback(_tell, ticket)


def _tell(number: Array) -> None:
    if listener := _listeners.get(int(number)):
        listener()
