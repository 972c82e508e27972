import io
import sys

import pytest

from jaxfilter.progress import ProgressBar


@pytest.fixture
def stderr(monkeypatch):
    def replace(is_terminal):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        return stream

    return replace


def test_long_work_shows_a_bar_that_closes_itself(stderr):
    stream = stderr(True)
    bar = ProgressBar("[bold]fits", delay=0)
    bar(1, 3)
    bar._timer.join()
    assert "[bold]fits" in stream.getvalue()
    bar(3, 3)
    assert "\x1b[?25h" in stream.getvalue()  # The cursor is back.


@pytest.mark.parametrize(("is_terminal", "delay"), [(True, 3600), (False, 0)])
def test_short_or_redirected_work_shows_nothing(stderr, is_terminal, delay):
    stream = stderr(is_terminal)
    with ProgressBar(delay=delay) as bar:
        bar(1, 3)
    assert stream.getvalue() == ""
