"""Inputs and uneven times from a file's columns, and what a study says of a filter's honesty."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf

MODEL = """
import jaxfilter as jf

def build():
    noises = {"diffusion_cov": 1, "observation_cov": 1, "initial_cov": 1}
    return jf.LinearSDE(drift=-1, drift_offset=lambda u: 2 * u[0], observation=1, **noises)

def level():
    noises = {"transition_cov": 1, "observation_cov": 1, "initial_cov": 1}
    return jf.LinearGaussian(transition=0.5, observation=1, **noises)
"""


@pytest.mark.slow
def test_a_run_takes_inputs_and_times_from_columns(command):
    Path("heated.py").write_text(MODEL)
    hours, heat, y = np.array([0, 5, 50, 51, 90, 200]), np.arange(6.0), [1, 2, 4, 3, np.nan, np.nan]
    dates = pd.Timestamp("2026-01-01") + pd.to_timedelta(hours, "h")
    pd.DataFrame({"time": dates, "heat": heat, "y": y}).to_csv("room.csv", index=False)
    keys = 'inputs = ["heat"]\ntimes = true\nforecast = 2'
    Path("run.toml").write_text(
        f'task = "model"\nmodel = "heated.py:build"\nfile = "room.csv"\n{keys}'
    )
    command("run", "run.toml", "--out", "o")
    exec(MODEL, names := {})
    ahead = jf.forecast(names["build"](), y[:4], 2, inputs=heat[:, None], times=hours / 24)
    np.testing.assert_allclose(pd.read_csv("o/series.csv")["forecast"][4:], ahead.mean[:, 0])
    assert "end the file with 3 rows" in command("run", "run.toml", "--set", "forecast=3", code=2)


@pytest.mark.slow
def test_kalmans_bands_and_covariances_are_honest(command):
    Path("honest.py").write_text(MODEL)
    expected = {
        "filter_coverage": 0.95,
        "filter_nees": 1,
        "log_likelihood": -np.log(2 * np.pi * np.e * 2.25) / 2,
    }
    keys = f"steps = 1\nreplications = 4000\nmeasures = {list(expected)}\n[methods.kalman]"
    Path("study.toml").write_text(f'task = "study"\nmodel = "honest.py:level"\n{keys}')
    command("run", "study.toml", "--out", "o")
    rows = json.loads(Path("o/summary.json").read_text())["rows"]
    for row, value in zip(rows, expected.values(), strict=True):
        assert abs(row["mean"] - value) < 4 * row["standard_error"]
