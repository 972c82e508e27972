"""The background and variance tasks."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf


@pytest.mark.slow
def test_a_raw_record_with_a_dead_and_a_shaded_detector(command):
    dt, pattern, sides = 7.75, [0, 2, 4, 2], [0, 1, 0, 1]
    offsets = jf.background.split_record(np.zeros((4, 4)), pattern, dt, 8.014, sides).offsets

    def channel(key, offset, strength):
        return jf.background.simulate(key, 256, period=-220.4, phase=offset, strength=strength)

    strengths = np.repeat([1, 0.5, 0, 0], 4)
    truth = jax.vmap(channel)(jax.random.split(jax.random.key(0), 16), 87.43 + offsets, strengths)
    record = pd.DataFrame(truth.y.reshape(4, 4, -1).T.reshape(-1, 4), columns=list("abcd"))
    record.assign(d=np.nan).to_csv("raw.csv", index=False)
    options = "--pattern 0,2,4,2 --sides 0,1,0,1 --dt 7.75 --spin-period 8.014 --out o"
    named = [word for name in "abcd" for word in ("--column", name)]
    printed = command("background", "raw.csv", *options.split(), *named)
    assert "in 8 of 16 channels" in printed and "Not cleaned" in printed

    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["period"] == pytest.approx(-220.4, rel=1e-3)
    records = list(summary["columns"].values())
    phases = np.array([record["params"]["phase"] for record in records[:8]])
    assert np.abs((phases - 87.43 - offsets[:8] + 180) % 360 - 180).max() < 2
    assert [record["status"] for record in records] == ["ok"] * 12 + ["too_few_rows"] * 4
    series = pd.read_csv("o/series.csv")[: 12 * 256]
    lit = np.ravel(truth.background[:12])
    inside = (series["background_lower"] <= lit) & (lit <= series["background_upper"])
    assert inside[lit > 0].mean() > 0.85
    assert series["cleaned"][8 * 256 :].equals(series["data"][8 * 256 :])
    assert Path("o/figure.png").exists() and Path("o/images.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--pattern 0,1", "needs --spin-period"),
        ("--pattern 0,1 --spin-period 3 --dt 1 --sides 0,1", "for each of the 1 detectors"),
        ("--period 2", "period must span 4 to 25 rows"),
        ("--shape square", "shape"),
    ],
)
def test_bad_input_gets_one_line(command, options, message):
    pd.DataFrame({"a": np.sin(np.arange(100))}).to_csv("data.csv", index=False)
    assert message in command("background", "data.csv", *options.split(), code=2)


def test_variance_of_a_walks_steps(command):
    steps = np.repeat([1e-9, 1e-8], 1300) * np.random.default_rng(0).normal(size=2600)
    pd.DataFrame({"x": steps.cumsum(), "flat": 0.1}).to_csv("x.csv", index=False)
    printed = command("variance", "x.csv", "--differences", "1", "--out", "o")
    assert "Could not fit 'flat'" in printed
    found = np.log(pd.read_csv("o/series.csv")["variance"].to_numpy()).reshape(2, -1)
    np.testing.assert_allclose(np.median(found, 1), np.log([1e-18, 1e-16]), atol=4 * 1.3 / 650**0.5)
