"""The monitor's error rates on simulated signals, and the agreement of its ways to run."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import signal

import jaxfilter as jf
from tests.reference import assert_close

RUNS, ROWS, ONSET = 200, 400, 300
SINCE = np.arange(ROWS) - ONSET
SAVED = Path(__file__).parent / "state-version-1.json"


@pytest.mark.slow
def test_error_rates_with_the_defaults():
    rng = np.random.default_rng(0)
    noise, steps = rng.normal(size=(2, RUNS, ROWS))
    quiet = noise + 0.05 * steps.cumsum(1)
    program = jax.jit(jax.vmap(jf.monitor.run)).lower(quiet)
    program = program.compile({"xla_backend_optimization_level": 2})

    def run(y):
        return jax.device_get(program(y))

    for y in (quiet, signal.lfilter([1], [1, -0.8], noise), np.round(0.2 * quiet)):
        assert run(y).alarm.mean() <= 1 / 2000
    step = run(quiet + 5 * (SINCE >= 0))
    assert step.alarm[:, ONSET : ONSET + 5].any(1).mean() >= 0.95
    assert (step.alarm[:, ONSET:].sum(1) == 1).mean() >= 0.9
    assert (step.change_index == ONSET).any(1).mean() >= 0.9
    assert np.abs(step.level[:, -1] - (quiet - noise)[:, -1] - 5).mean() < 0.4
    ramp = run(quiet + 0.2 * np.maximum(SINCE + 1, 0))
    assert ramp.alarm[:, ONSET : ONSET + 25].any(1).mean() >= 0.9
    assert (ramp.alarm[:, ONSET:].sum(1) == 1).mean() >= 0.9
    for height, length in ((10, 1), (1e30, 1), (-80, 3)):
        spike = run(quiet + height * ((SINCE >= 0) & (length > SINCE)))
        flagged = spike.outlier_probability[:, ONSET] > 0.5
        assert (flagged & ~spike.alarm[:, ONSET : ONSET + 40].any(1)).mean() >= 0.95


def stepped():
    return np.random.default_rng(0).normal(size=160) + 5 * (np.arange(160) >= 80)


def test_one_alarm_in_any_units_and_precision_and_none_from_the_future():
    y = stepped()
    found = jf.monitor.run(y)
    assert found.change_index[found.alarm].tolist() == [80]
    for other in (1000 * y, 1e-200 * y, 1e6 - y, (1e20 * y).astype(np.float32)):
        np.testing.assert_array_equal(jf.monitor.run(other).change_index, found.change_index)
    cut = jf.monitor.run(np.where(np.arange(160) < 82, y, 0))
    np.testing.assert_array_equal(cut.change_probability[:82], found.change_probability[:82])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_signals_give_no_nan(dtype):
    y, times = stepped(), 1.7e9 + np.arange(160.0)
    gap = times + 1e9 * (np.arange(160) >= 40)
    for values, when, changes in [
        (np.full(160, np.nan), times, []),
        (np.full(160, 7.0), times, []),
        (np.arange(160.0), times, []),
        (np.where(np.arange(160) == 2, 1e30, y), times, [80]),
        (np.where(np.arange(160) % 5 == 1, np.nan, y), times, [80]),
        (y, gap, [80]),
        (y, times // 2, [80]),
    ]:
        found = jf.monitor.run(values.astype(dtype), when)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))
        assert found.change_index[found.alarm].tolist() == changes


def test_stream_resume_and_batch_agree(tmp_path):
    y, path = stepped(), tmp_path / "state.json"
    y[30:35] = np.nan
    elapsed = np.random.default_rng(1).uniform(0.5, 1.5, 160)
    whole, state = jf.monitor.run(y, elapsed.cumsum()), jf.monitor.start()
    for t in range(160):
        if t in (0, 3, 82):
            jf.save_monitor(state, path)
            state = jf.load_monitor(path)
        state, reading = jf.monitor.step(state, y[t], elapsed[t])
        assert reading.change_index == whole.change_index[t]
        assert reading.level.item() == pytest.approx(whole.level[t].item(), abs=1e-9)
    both = jf.batch(
        lambda y: jf.monitor.run(y, elapsed.cumsum()), np.array([y, y + np.inf]), chunk=2
    )
    assert_close(both.change_probability[0], whole.change_probability)
    assert both.status.tolist() == [jf.Status.OK, jf.Status.INVALID_DATA]


def test_a_state_of_format_1_goes_on_to_the_alarm():
    """It was saved two rows into the step."""
    state, changes = jf.load_monitor(SAVED), []
    for value in stepped()[82:]:
        state, reading = jf.monitor.step(state, value)
        changes += [int(reading.change_index)] * bool(reading.alarm)
    assert changes == [80] and state.rows == 160


def test_bad_files_and_arguments_are_named(tmp_path):
    path, content = tmp_path / "other.json", json.loads(SAVED.read_text())
    for message, text in {
        "format version 2": json.dumps(content | {"format_version": 2}),
        "damaged": json.dumps(content | {"state": {}}),
        "not a saved monitor": "notes",
    }.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            jf.load_monitor(path)
    with pytest.raises(ValueError, match="not a saved monitor"):
        jf.save_monitor(jf.monitor.start(), path)
    assert path.read_text() == "notes"
    with pytest.raises(ValueError, match=r"see times\[2\]"):
        jf.monitor.run([1, 2, 3], [0, 2, 1])
    with pytest.raises(ValueError, match="quiet_rows must be"):
        jf.monitor.start(quiet_rows=0.5)
