"""Printing plain lines and tables, and leaving at once on Ctrl-C."""

import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import click
from rich.cells import cell_len

from jaxfilter.text import printable, shortened

INTERRUPTED = 130


def show(lines: Iterable[str]) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = "\n".join(map(printable, lines))
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def show_error(message: str) -> None:
    click.echo(f"Error: {printable(message)}", err=True)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Lay out a table whose first ``left`` columns are text and whose others are numbers."""
    cells = [[shortened(printable(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(position: int, cell: str) -> str:
        space = " " * (widths[position] - cell_len(cell))
        return cell + space if position < left else space + cell

    return ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """End the process on Ctrl-C, for work that leaves nothing to clean up.

    A KeyboardInterrupt would not do: JAX's garbage-collection hook can swallow it, and Python
    waits for the running computation before it exits.
    """

    def leave(*_: object) -> None:
        if sys.stderr.isatty():
            click.echo("\x1b[?25h", err=True)  # A progress bar may have hidden the cursor.
        show_error("Interrupted.")
        os._exit(INTERRUPTED)

    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
