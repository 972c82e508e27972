import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

from jaxfilter.app.cli import main


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    months = pd.date_range("2000", periods=120, freq="MS", name="date")
    rng = np.random.default_rng(0)
    y = np.where(np.arange(120) // 30 % 2, 12 + 2 * rng.normal(size=120), rng.normal(size=120))
    frame = pd.DataFrame({"y": y, "flat": 1.0}, months)
    frame.to_csv("data.csv")
    return frame


@pytest.mark.slow
def test_it_chooses_the_number_of_regimes_and_dates_them(table):
    result = CliRunner().invoke(
        main, ["regimes", "data.csv", "--regimes", "1,2", "--forecast", "2", "--out", "out"]
    )
    assert result.exit_code == 0 and "Could not fit 'flat'" in result.output, result.output
    with open("out/summary.json") as file:
        fit = json.load(file)["fits"]["y"]
    one = stats.norm.logpdf(table["y"], table["y"].mean(), table["y"].std(ddof=0)).sum()
    assert fit["regimes"] == 2
    assert_allclose(fit["candidates"][0]["bic"], 2 * np.log(120) - 2 * one)
    spells = pd.read_csv("out/spells.csv")
    assert list(spells["regime"]) == [0, 1, 0, 1] and spells["first"][1] == "2002-07-01"
    rows = pd.read_csv("out/series.csv")
    means, leaving = fit["params"]["mean"], fit["params"]["transition"][1]
    assert_allclose(rows["probability_0"][:120] + rows["probability_1"][:120], 1)
    assert rows["forecast_lower"][120] < np.dot(leaving, means) < rows["forecast_upper"][120]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--switching ar", "that the model has"),
        ("--regimes 0", "from 1 to"),
        ("--growth", "no growth rate"),
    ],
)
def test_wrong_flags(table, flags, message):
    result = CliRunner().invoke(main, ["regimes", "data.csv", *flags.split()])
    assert result.exit_code == 2 and message in result.output, result.output
