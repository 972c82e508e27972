import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from jaxfilter.app.cli import main
from jaxfilter.app.tasks.nowcast.data import read_vintage
from jaxfilter.app.tasks.nowcast.schema import NowcastConfig
from tests.families.test_factor import FED, MONTHLY, QUARTERLY, peer, vintage


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, day in (("old.csv", "06-29"), ("new.csv", "07-29")):
        table = pd.read_csv(FED / f"2016-{day}.csv")
        table.index = pd.DatetimeIndex(pd.to_datetime(table.pop("Date"), format="%m/%d/%y"))
        # As FRED dates them, by their first month.
        table[QUARTERLY] = table[QUARTERLY].shift(-2)
        table.loc["1999-07":, MONTHLY + QUARTERLY].to_csv(name)


def test_quarters_move_to_their_last_month(files):
    found = read_vintage(NowcastConfig(task="nowcast", file="new.csv", growth=["all"]), None)
    assert found.quarterly == QUARTERLY and "Moved the values" in found.notes[-1]
    assert_allclose(found.frame["2000":], vintage("07-29", "2000"), atol=1e-10)


@pytest.mark.slow
def test_the_nowcast_is_that_of_statsmodels_at_the_same_parameters(files):
    command = "nowcast new.csv --earlier old.csv --growth all --out out"
    result = CliRunner().invoke(main, command.split())
    assert result.exit_code == 0, result.output
    with open("out/summary.json") as file:
        summary = json.load(file)
    p = {name: np.ravel(x) for name, x in summary["params"].items()}
    vector = np.concatenate(
        [
            p["loadings"],
            p["ar"],
            p["factor_cov"] ** 0.5,
            p["idiosyncratic_ar"],
            p["idiosyncratic_var"],
        ]
    )
    for name, day in (("before", "06-29"), ("after", "07-29")):
        y = vintage(day, "1999-07")
        y.iloc[0], y.iloc[2, -2:] = np.nan, np.nan  # these rest on rows that the files lack
        right = peer(y - p["mean"]).smooth(vector).predict("2016-09", "2016-09")["GDPC1"].item()
        assert_allclose(summary["news"][name], right + p["mean"][-2], rtol=1e-6)
    assert summary["nowcast"]["time"] == "2016-09-01"
    assert_allclose(summary["nowcast"]["mean"], summary["news"]["after"])
    change = summary["news"]["after"] - summary["news"]["before"]
    assert_allclose(pd.read_csv("out/news.csv")["impact"].sum(), change)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--at soon", "a date such as"), ("--block real", "NAME=COLUMN"), ("--target GDP", "GDPC1")],
)
def test_wrong_flags(files, flags, message):
    result = CliRunner().invoke(main, ["nowcast", "new.csv", *flags.split()])
    assert result.exit_code == 2 and message in result.output
