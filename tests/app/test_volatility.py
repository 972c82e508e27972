"""The volatility task. Both fits have 945 returns, so they share their programs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.reference import reference_path


@pytest.mark.slow
def test_returns_with_gaps_zeros_and_a_tiny_scale(command):
    truth = np.repeat([1e-4, 4e-4, 1e-4], 315)
    returns = truth * np.random.default_rng(0).normal(size=945)
    returns[::50], returns[100:110] = 0, np.nan
    pd.DataFrame({"t": range(945), "r": returns, "flat": 0.0}).to_csv("r.csv", index=False)
    printed = command("volatility", "r.csv", "--values", "returns", "--time", "t", "--out", "o")
    assert "Could not fit 'flat' (exact_fit)" in printed
    assert json.loads(Path("o/summary.json").read_text())["columns"]["r"]["observations"] == 935
    series = pd.read_csv("o/series.csv")
    found = np.median(series["volatility"].to_numpy().reshape(3, 315), axis=1)
    # Four relative standard errors of a standard deviation.
    np.testing.assert_allclose(found, truth[::315], rtol=4 / np.sqrt(2 * 315))
    assert (series["volatility_lower"] < series["volatility"]).all()
    assert Path("o/figure-01-r.png").exists()


@pytest.mark.slow
def test_the_pound_is_within_a_standard_error_of_the_published_values(command):
    rates = reference_path("sv/xrates_hrs1994.csv")
    command("volatility", str(rates), "--column", "USXUK", "--out", "o")
    record = json.loads(Path("o/summary.json").read_text())["columns"]["USXUK"]
    for name, value in {"phi": 0.978, "sigma": 0.158, "beta": 0.647}.items():
        assert abs(record["params"][name] - value) < record["standard_errors"][name] < 0.1


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        ([3, 2, 0, 4, 5, 6], "the one at 3 is 0; if these are returns, pass --values returns"),
        ([1.5 * 2**n for n in range(9)], "constant"),
        ([3.5, 2.5], "too few"),
    ],
)
def test_unusable_prices(command, prices, message):
    pd.DataFrame({"price": prices}).to_csv("p.csv", index=False)
    assert message in command("volatility", "p.csv", code=1)
