"""``decompose`` with noise that is not normal."""

import json
from pathlib import Path

import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.app.loading import config_from_flags
from jaxfilter.app.tasks.decompose import noises
from jaxfilter.app.tasks.decompose.candidates import build_candidates
from jaxfilter.app.tasks.decompose.data import read_data

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.slow
def test_the_nile_drops_in_one_step(command, monkeypatch):
    monkeypatch.setattr(noises, "CELLS", 250)
    printed = command("run", str(CONFIGS / "nile-cauchy.toml"), "--set", "forecast=0", "--out", "o")
    assert "Note" not in printed
    record = json.loads(Path("o/summary.json").read_text())["columns"]["volume"]
    assert (record["status"], record["model"]["trend_noise"]) == ("ok", "cauchy")
    series = pd.read_csv("o/series.csv", index_col="time")
    trend = series["trend"]
    assert trend[1898] - trend[1899] > 0.7 * (trend[1890] - trend[1910]) > 100
    assert ((series["trend_lower"] < trend) & (trend < series["trend_upper"])).all()


def chosen(**flags):
    config = config_from_flags("decompose", {"file": "nile"} | flags)
    (candidate,) = build_candidates(config, read_data(config, []), [])
    return candidate.family, noises.method_for(candidate.normal, candidate.states, config)


def test_flags_reach_the_fit():
    flags = {"seasonal_noise": "Laplace", "observation_noise": "t:4", "particles": "50"}
    assert chosen(trend="linear", seasonal=4, **flags)[0].laws.keys() == {
        "seasonal_var",
        "noise_var",
    }
    family, method = chosen(trend=2, seasonal=4, **flags)
    assert (type(method), method.n) == (jf.RaoBlackwell, 50)
    assert set(family.noises) == {"seasonal_var", "noise_var"}
    assert isinstance(family.noises["seasonal_var"], jf.dist.Laplace)
    assert family.noises["noise_var"].df == 4
    for noise, kind in {"t:4": jf.Grid, "t:2": jf.RaoBlackwell, "cauchy": jf.RaoBlackwell}.items():
        assert type(chosen(trend=1, observation_noise=noise)[1]) is kind


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nile --trend-noise gauss", "--trend-noise should be normal, cauchy"),
        ("nile --observation-noise t:0", "DF from 0.5"),
        ("nile --observation-noise t:nan", "DF from 0.5"),
        ("nile --seasonal-noise cauchy", "needs a season"),
        ("nile --trend 0 --ar 1 --trend-noise cauchy", "needs a trend"),
        ("nile --seed -1", "--seed should be"),
        ("nile --trend-noise cauchy --particles 2000000000", "equal to 10000000"),
        ("co2 --trend-noise cauchy --particles 500000", "rows times 500,000 particles"),
        ("nile --seasonal 50 --trend-noise cauchy --particles 100000", "numbers each"),
    ],
)
def test_bad_arguments(command, arguments, message):
    assert message in command("decompose", *arguments.split(), code=2)
