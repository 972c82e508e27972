import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from jaxfilter.app.cli import main

MODEL = """
import jaxfilter as jf

def build(mean):
    return jf.LinearGaussian(
        transition=0, transition_cov=0, initial_cov=0,
        observation=1, observation_cov=1, observation_offset=mean,
    )
"""
CONFIG = 'task = "model"\nmodel = "own.py:build"\nfile = "data.csv"\nforecast = 1\ndraws = 500\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("y\n1.5\n2.5\n2.0\n")

    def with_prior(prior):
        (tmp_path / "run.toml").write_text(f"{CONFIG}prior = {{ mean = {prior} }}\n")
        return CliRunner().invoke(main, ["run", "run.toml", "--out", "out"])

    return with_prior


@pytest.mark.slow
def test_a_normal_mean_has_its_conjugate_posterior(run):
    result = run("{ normal = [0, 1] }")
    assert result.exit_code == 0, result.output
    with open("out/summary.json") as file:
        found = json.load(file)["posterior"]["mean"]
    assert abs(found["mean"] - 1.5) < 4 * 0.5 / found["ess"] ** 0.5
    assert abs(found["std"] - 0.5) < 4 * 0.5 / found["ess"] ** 0.5
    np.testing.assert_allclose(pd.read_csv("out/draws.csv")["mean"].mean(), found["mean"])
    last = pd.read_csv("out/series.csv").iloc[-1]
    # From 200 draws, the deviation √1.25 has an error of 0.012.
    assert abs((last["forecast_upper"] - last["forecast_lower"]) / 3.92 - 1.25**0.5) < 0.05


def test_an_unknown_prior_is_named(run):
    result = run("{ gauss = [0, 1] }")
    assert result.exit_code == 2 and "log_normal" in result.output
