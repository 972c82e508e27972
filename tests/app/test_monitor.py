"""The monitor task, on a file and on standard input."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxfilter as jf
from jaxfilter.app.cli import main
from jaxfilter.app.tasks.monitor import stream

TIMES = pd.date_range("2026-01-01", periods=160, freq="2s")
VALUES = np.random.default_rng(0).normal(size=160) + 5 * (np.arange(160) >= 80)
VALUES[50] = 40


def piped(lines, *options):
    result = CliRunner().invoke(main, ["monitor", "-", *options], input=b"\n".join(lines))
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def test_a_file_a_pipe_and_a_resumed_pipe_give_the_same_events(command):
    pd.DataFrame({"time": TIMES, "rate": VALUES}).to_csv("rate.csv", index=False)
    assert "2026-01-01 00:02:40" in command("monitor", "rate.csv", "--out", "o")
    events = pd.read_csv("o/events.csv")
    assert events["row"][0] == 50 and events["change_row"].dropna().tolist() == [80]
    assert Path("o/figure.png").exists()

    lines = Path("rate.csv").read_bytes().splitlines()
    bad = [b"\xff\xfe", b"2026-01-01,3", b"1,2,3", b"2026-02-01,inf", b"9" * 10_000, b"4"]
    whole, complaints = piped([*lines[:20], *bad, *lines[20:]])
    assert complaints.count("Skipped line") == 1 + len(bad)
    assert [event["row"] for event in whole] == events["row"].tolist()
    np.testing.assert_allclose([event["probability"] for event in whole], events["probability"])
    first, second = (piped(part, "--state", "s.json")[0] for part in (lines[:83], lines[83:]))
    assert first + second == whole and second[-1]["change_time"] == TIMES[80].isoformat()


def test_a_stray_time_far_ahead_does_not_deafen_a_pipe(command):
    lines = [f"{t + 1e12 * (t == 20)},{value}".encode() for t, value in enumerate(VALUES)]
    events, complaints = piped(lines)
    assert not complaints and events[-1]["change_row"] == 80


@pytest.mark.parametrize("strays", [[0], [0, 1], [20, 21], range(20, 40)])
def test_a_pipe_finds_the_stream_again_after_stray_times(command, strays):
    lines = [f"{t + 1e12 * (t in strays)},{value}".encode() for t, value in enumerate(VALUES)]
    events, complaints = piped(lines)
    assert complaints.count("Skipped") == 2 and events[-1]["change_time"] == 80


def test_lines_that_are_sent_again_count_once(command):
    lines = [f"{t},{value}".encode() for t, value in enumerate(np.tile(VALUES, 2))]
    piped([*lines[:250], *lines[200:300]], "--state", "s.json")
    assert piped(lines, "--state", "s.json")[1].count("Skipped") == 300
    assert "another --method" in command(
        "monitor", "-", "--state", "s.json", "--method", "daumer", code=2
    )


@pytest.mark.slow
def test_a_seasonal_pipe_keeps_its_phase_through_absent_rows(command):
    values = np.append(VALUES[51:80], VALUES[80:] - 5) + 20 * (np.arange(109) % 6 < 2)
    lines = [f"{t},{y + 9 * (t >= 90)}".encode() for t, y in enumerate(values) if t not in (60, 61)]
    events = piped(lines, "--season", "6")[0]
    assert [event["change_time"] for event in events if event["event"] == "change"] == [90]


def test_an_idle_pipe_is_saved(command, monkeypatch):
    def lines(_):
        yield from (str(value).encode() for value in VALUES[:150])
        for _ in range(3000):
            if jf.load_monitor("s.json").rows == 150:
                return
            time.sleep(0.01)
        pytest.fail("the state was not saved while the pipe was silent")

    monkeypatch.setattr(stream, "_SECONDS_BETWEEN_SAVES", 0.05)
    monkeypatch.setattr(stream, "bounded_lines", lines)
    piped([], "--state", "s.json")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_papers_method_on_a_file_with_no_outliers(command):
    assert "Warning" not in command("monitor", "nile", "--method", "daumer", "--out", "o")
    assert pd.read_csv("o/series.csv")["discount"][30:].between(0, 1).all()
    assert "outlier" not in set(pd.read_csv("o/events.csv")["event"])


def test_another_file_is_never_taken_for_a_state(command):
    Path("notes.txt").write_text("notes")
    assert "not a saved monitor" in command("monitor", "-", "--state", "notes.txt", code=2)
    assert Path("notes.txt").read_text() == "notes"
    assert "Cannot save" in command("monitor", "-", "--state", "absent/s.json", code=2)


def test_a_pipe_with_no_readable_line_fails():
    result = CliRunner().invoke(main, ["monitor", "-"], input=b"1,2,3\nfour\n")
    assert result.exit_code == 2 and "No line could be read" in result.stderr


def test_a_pipe_reads_delimiters_and_missing_codes_as_a_file_does():
    cells = {30: "-999.0", 31: "OFF"}
    lines = [f"{t};{cells.get(t, f'{y:.17e}')}".encode() for t, y in enumerate(VALUES)]
    plain = [f"{t},{'' if t in cells else y}".encode() for t, y in enumerate(VALUES)]
    flags = "--delimiter", "semicolon", "--missing", "-999", "--missing", "off"
    assert piped(lines, *flags) == piped(plain)
