"""The forecast task."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR


@pytest.mark.slow
def test_a_trending_and_a_steady_column_with_a_gap_and_a_ragged_edge(command):
    rng, changes = np.random.default_rng(0), np.zeros((400, 2))
    for t in range(1, 400):
        changes[t] = [[0.5, 0.3], [0.0, 0.8]] @ changes[t - 1] + rng.normal(size=2)
    sales = np.exp(np.cumsum(0.002 + changes[:, 0] / 100))
    table = pd.DataFrame({"t": range(400), "sales": sales, "rate": 5 + changes[:, 1]})
    table.loc[100, "sales"] = np.nan
    table.to_csv("data.csv", index=False)
    options = "--time t --ar 1 --log sales --difference sales --withhold rate:2 --out o"
    assert "filled 3 values" in command("forecast", "data.csv", *options.split())

    params = json.loads(Path("o/summary.json").read_text())["params"]
    whole = VAR(changes * [0.01, 1]).fit(1)
    assert (np.abs(np.array(params["ar"][0]) - whole.coefs[0]) < whole.stderr[1:].T).all()
    series = pd.read_csv("o/series.csv").set_index(["column", "time"])
    gap = series.loc["sales", 100]
    assert gap["filled_lower"] < sales[100] < gap["filled_upper"]
    # The levels on both sides pin a gap more tightly than one step's noise of 1%.
    assert np.log(gap["filled_upper"] / gap["filled_lower"]) < 2 * 1.96 * 0.01 / np.sqrt(2)
    assert series.loc["rate", "withheld"].dropna().index.tolist() == [398, 399]
    ahead = series.loc["sales"].loc[400:]
    assert len(ahead) == 8 and np.all(np.diff(ahead["forecast_upper"] / ahead["forecast"]) > 0)
    assert Path("o/figure.png").exists() and Path("o/coefficients.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "'flat' has values that are constant"),
        ("--column a --log a", "'a' has no logarithm"),
        ("--column a --withhold a", "--withhold takes COLUMN:ROWS"),
        ("--column a --ar 0,1,2,3,4 --ma 0,1,2,3,4", "the limit is 24"),
    ],
)
def test_bad_input_gets_one_line(command, options, message):
    pd.DataFrame({"a": np.sin(np.arange(30)), "flat": 1.5}).to_csv("data.csv", index=False)
    assert message in command("forecast", "data.csv", *options.split(), code=2)
