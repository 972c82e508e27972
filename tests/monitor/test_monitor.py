"""The monitor's error rates on simulated signals, and the agreement of its ways to run."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import signal

import jaxfilter as jf
from tests.reference import assert_close

RUNS, ROWS, ONSET = 100, 450, 300
SINCE = np.arange(ROWS) - ONSET
SAVED = Path(__file__).parent / "state-version-1.json"


@pytest.mark.slow
def test_error_rates_with_the_defaults():
    """One test, so that one worker compiles. It is in float32."""
    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(jf.monitor.run)).lower(np.zeros((RUNS, ROWS), np.float32))
        program = program.compile({"xla_backend_optimization_level": 2})
        for check in (keeps_its_promise, finds_changes, ignores_glitches, finds_first_steps):
            check(lambda y: jax.device_get(program(y.astype(np.float32))), np.random.default_rng(0))


def wandering(rng, step=0.05):
    return rng.normal(size=(RUNS, ROWS)) + step * rng.normal(size=(RUNS, ROWS)).cumsum(1)


def keeps_its_promise(run, rng):
    signals = [wandering(rng, step) for step in (0.05, 0.3, 1, 2)]
    signals += [signal.lfilter([1], [1, -phi], wandering(rng, 0)) for phi in (0.8, 0.95)]
    promised = RUNS * ROWS / 5000
    for y in [*signals, np.round(0.2 * signals[0])]:
        assert run(y).alarm.sum() <= promised + 2 * promised**0.5


def finds_changes(run, rng):
    noise = wandering(rng, 0)
    level = 0.05 * rng.normal(size=noise.shape).cumsum(1)
    step = run(noise + level + 5 * (SINCE >= 0))
    assert step.alarm[:, ONSET : ONSET + 5].any(1).mean() >= 0.95
    assert (step.alarm[:, ONSET:].sum(1) == 1).mean() >= 0.9
    assert (step.change_index == ONSET).any(1).mean() >= 0.9
    assert np.abs(step.level[:, -1] - level[:, -1] - 5).mean() < 0.4
    for slope, within, share in ((0.2, 25, 0.95), (0.05, 150, 0.9)):
        ramp = run(noise + level + slope * np.maximum(SINCE + 1, 0))
        assert ramp.alarm[:, ONSET : ONSET + within].any(1).mean() >= share
        assert (ramp.alarm[:, ONSET:].sum(1) == 1).mean() >= 0.9


def ignores_glitches(run, rng):
    for height, length in ((10, 1), (1e30, 1), (-80, 3)):
        spike = run(wandering(rng) + height * ((SINCE >= 0) & (length > SINCE)))
        flagged = spike.outlier_probability[:, ONSET] > 0.5
        assert (flagged & ~spike.alarm[:, ONSET : ONSET + 40].any(1)).mean() >= 0.95
    pulse = np.round(70 + 2 * wandering(rng, 0.1) + 30 * (SINCE >= 0))
    for first, rate in enumerate(pulse):
        for start, length in ((0, 8), (30, 5), (60, 15), (100, 10)):
            rate[first // 4 + start :][:length] = 0
    found = run(pulse)
    assert found.alarm[:, :ONSET].any(1).mean() <= 0.05 and found.level[:, 40:].min() > 50
    assert (found.outlier_probability[:, 60:][pulse[:, 60:] == 0] > 0.5).all()
    assert found.alarm[:, ONSET : ONSET + 12].any(1).mean() >= 0.95


def finds_first_steps(run, rng):
    counts = rng.poisson(200, (RUNS, ROWS))
    for y in (0 * counts + 400 + 500 * (SINCE >= 0), counts * (SINCE >= 0), counts * (SINCE < 0)):
        found = run(y)
        assert ((found.alarm.sum(1) == 1) & (found.change_index.max(1) == ONSET)).mean() >= 0.95


@pytest.mark.slow
def test_a_season_is_no_change_and_hides_none(tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(600)
    y = 20 * (rows % 24 < 9) + rng.normal(size=600) + 7 * (rows >= 400)
    y[rng.random(600) < 0.03], y[200] = np.nan, 1000
    found = jf.monitor.run(y, season=24)
    assert found.change_index[found.alarm].tolist() == [400]
    assert found.outlier_probability[200] > 0.5 > found.outlier_probability[224]
    jf.save_monitor(found.state, tmp_path / "state.json")
    loaded = jf.load_monitor(tmp_path / "state.json")
    jax.tree.map(np.testing.assert_array_equal, loaded, found.state)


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


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_state_goes_on_to_the_alarm_and_the_next(version):
    """It was saved two rows into the step."""
    state, changes = jf.load_monitor(SAVED.with_stem(f"state-version-{version}")), []
    for value in [*stepped()[82:], *stepped()[:40] - 2]:
        state, reading = jf.monitor.step(state, value)
        changes += [int(reading.change_index)] * bool(reading.alarm)
    assert changes == [80, 160] and state.rows == 200


def test_bad_files_and_arguments_are_named(tmp_path):
    path, content = tmp_path / "other.json", json.loads(SAVED.read_text())
    for message, text in {
        "format version 3": json.dumps(content | {"format_version": 3}),
        "quiet_rows must be": json.dumps(
            content | {"state": content["state"] | {"quiet_rows": -5}}
        ),
        "size cannot be 0": json.dumps(content | {"state": content["state"] | {"units.size": 0}}),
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
    with pytest.raises(ValueError, match=r"absent before times\[3\]"):
        jf.monitor.run([1, 2, 3, 4], [0, 1, 2, 5], season=2)
    with pytest.raises(ValueError, match="outlier must lie"):
        jf.monitor.Daumer(outlier=2)
