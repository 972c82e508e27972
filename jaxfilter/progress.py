"""A progress bar that stays out of sight for short work."""

import sys
import threading
from typing import Self

from rich import progress
from rich.console import Console

from jaxfilter.text import printable


class ProgressBar:
    """Call it with ``(done, total)``. It closes when they are equal, or on leaving its ``with``.

    The bar is drawn on standard error, only if that is a terminal, and only once ``delay``
    seconds have passed since the first call.

    Args:
        description: The words before the bar.
        delay: In seconds.

    Example:
        >>> with jf.ProgressBar("Fitting") as bar:
        ...     squares = jf.batch(jnp.square, np.ones(20), progress=bar)
    """

    def __init__(self, description: str = "Working", *, delay: float = 2.0) -> None:
        self._delay = delay
        self._timer: threading.Timer | None = None
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(printable(description), total=None)

    def __call__(self, done: int, total: int) -> None:
        self._bar.update(self._task, completed=done, total=total)
        if done >= total:
            self.close()
        elif self._timer is None and sys.stderr is not None and sys.stderr.isatty():
            # A timer, because the next call may be a whole compilation away.
            self._timer = threading.Timer(self._delay, self._bar.start)
            self._timer.daemon = True
            self._timer.start()

    def close(self) -> None:
        if self._timer is None:
            return
        self._timer.cancel()
        self._timer.join()
        self._timer = None
        if self._bar.live.is_started:
            self._bar.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
