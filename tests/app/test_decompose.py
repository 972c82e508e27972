"""Whole runs. Nearly all use 100 rows and a few models, since each new one must be compiled."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxfilter.app.tables.bundled import load_dataset
from tests.reference import airline

LEVEL = ("--trend", "1")
FLOW = load_dataset("nile")["volume"].to_numpy()


def results(folder):
    text = Path(folder, "summary.json").read_text(encoding="utf-8")
    return json.loads(text, parse_constant=pytest.fail), pd.read_csv(Path(folder, "series.csv"))


def test_nile(command):
    printed = command("decompose", "nile", *LEVEL, "--forecast", "3")
    assert all(figure in printed for figure in ("15098.", "1469.", "-633.4646"))
    summary, series = results("results/nile")
    assert summary["params"] == pytest.approx({"noise_var": 15098.5, "trend_var": 1469.2}, rel=1e-3)
    assert summary["log_likelihood"] == pytest.approx(-633.4646, abs=1e-4)
    assert summary["columns"]["volume"]["params"] == summary["params"]

    past, future = series[:100], series[100:]
    assert list(series["time"]) == list(range(1871, 1974))
    np.testing.assert_allclose(past["trend"] + past["residual"], FLOW)
    np.testing.assert_allclose(future["forecast"], 798.4, atol=0.1)
    half_width = future["forecast_upper"] - future["forecast"]
    assert half_width.iloc[0] == pytest.approx(1.96 * 143.5, rel=1e-3)
    assert Path("results/nile/figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_resolved_config_reruns_exactly_from_elsewhere(command, tmp_path, monkeypatch):
    pd.DataFrame({"flow": FLOW}).to_csv("flow.csv", index=False)
    printed = command("decompose", "flow.csv", "--out", "first")
    column = results("first")[0]["columns"]["flow"]
    assert [(item["trend"], item["chosen"]) for item in column["candidates"]] == [
        (1, True),
        (2, False),
    ]
    assert f"{column['candidates'][0]['aic']:.2f}*" in printed

    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    command("run", "../first/config.toml")
    command("run", "results/flow/config.toml", "--overwrite")
    first = {file.name: file.read_bytes() for file in (tmp_path / "first").iterdir()}
    assert {file.name: file.read_bytes() for file in Path("results/flow").iterdir()} == first


@pytest.mark.slow
def test_absent_month_shifts_no_season(command):
    months = pd.date_range("2010-01-01", periods=100, freq="MS")
    noise = np.random.default_rng(0).normal(0, 0.1, 100)
    sales = pd.Series(50 + 10 * (months.month == 12) + noise, months, name="sales")
    sales.drop(pd.Timestamp("2012-12-01")).to_csv("sales.csv", index_label="month")
    assert "1 absent row" in command("decompose", "sales.csv", *LEVEL)
    summary, series = results("results/sales")
    assert summary["columns"]["sales"]["model"]["seasonal"] == 12
    assert list(series["time"]) == list(months.strftime("%Y-%m-%d"))
    assert list(series["time"][series["data"].isna()]) == ["2012-12-01"]
    np.testing.assert_allclose(series["signal"], sales, atol=0.5)
    np.testing.assert_allclose(series["adjusted"].dropna(), 50 + 10 / 12, atol=0.5)


def test_season_needs_two_periods(command):
    hours = pd.date_range("2020-01-01", periods=100, freq="15min", tz="UTC")
    pd.Series(FLOW, hours, name="load").to_csv("load.csv", index_label="time")
    assert "under two full periods" in command("decompose", "load.csv", *LEVEL)
    assert "seasonal" not in results("results/load")[1]


def test_a_bad_column_spoils_no_other(command):
    pd.DataFrame({"flat": 7.0, "flow": FLOW, "void": np.nan}).to_csv("mixed.csv", index=False)
    flat, flow, void = (("--column", name) for name in ("flat", "flow", "void"))
    printed = command("decompose", "mixed.csv", *LEVEL, *flat, *flow, *void)
    assert "Could not fit 'flat'" in printed and "Could not fit 'void'" in printed
    summary, series = results("results/mixed")
    assert [column["status"] == "ok" for column in summary["columns"].values()] == [0, 1, 0]
    assert summary["columns"]["flow"]["log_likelihood"] == pytest.approx(-633.4646, abs=1e-4)
    assert "params" not in summary and set(series["column"]) == {"flow"}
    assert [path.name for path in Path("results/mixed").glob("*.png")] == ["figure-02-flow.png"]

    failure = command("decompose", "mixed.csv", *LEVEL, *flat, *void, "--out", "none", code=1)
    assert "Cannot fit 'flat'" in failure and not Path("none").exists()


@pytest.mark.slow
def test_trailing_rows_supply_future_regressors(command):
    random = np.random.default_rng(1)
    price = random.normal(size=103)
    frame = pd.DataFrame({"sales": 20 - 3 * price + random.normal(0, 0.1, 103), "price": price})
    frame.loc[100:, "sales"] = np.nan
    frame.loc[40, "price"] = np.nan
    frame.to_csv("shop.csv", index=False)
    arguments = ("decompose", "shop.csv", *LEVEL, "--regressor", "Price", "--forecast")
    assert "has them for 3" in command(*arguments, "4", code=2)
    assert "Took 1 row as missing" in command(*arguments, "3")
    summary, series = results("results/shop")
    column = summary["columns"]["sales"]
    assert column["observations"] == 99
    assert column["coefficients"]["price"]["estimate"] == pytest.approx(-3, abs=0.05)
    np.testing.assert_allclose(series["forecast"][100:], 20 - 3 * price[100:], atol=0.2)
    assert list(series.index[:100][series["signal"][:100].isna()]) == [40]


@pytest.mark.slow
def test_undetermined_components_are_blank(command):
    sales = np.r_[FLOW, [np.nan] * 3]
    pd.DataFrame({"sales": sales, "price": 1.0}).to_csv("shop.csv", index=False)
    printed = command("decompose", "shop.csv", *LEVEL, "--regressor", "price", "--forecast", "3")
    assert "do not determine every component" in printed
    summary, series = results("results/shop")
    assert summary["columns"]["sales"]["coefficients"]["price"]["estimate"] is None
    assert series[["trend", "regression_upper"]].isna().all(axis=None)
    assert series["signal"][:100].notna().all()


def test_names_stay_text(command):
    name = "=1+$\\bad{$[/red]\x1b[2J流量"
    pd.DataFrame({name: FLOW}).to_parquet("odd.parquet")
    printed = command("decompose", "odd.parquet", *LEVEL)
    assert "[/red]\\x1b[2J" in printed
    summary, series = results("results/odd")
    assert list(summary["columns"]) == [name]
    assert set(series["column"]) == {"'" + name}


@pytest.mark.slow
def test_float32(command):
    command("decompose", "nile", *LEVEL, "--precision", "float32")
    variance = results("results/nile")[0]["params"]["noise_var"]
    assert variance == float(np.float32(variance)) == pytest.approx(15098.5, rel=0.02)


@pytest.mark.slow
def test_logs_a_linear_trend_and_events(command):
    np.exp(airline()).round().to_csv("air.csv", index_label="month")
    model = "--log", "--trend", "linear", "--pulse", "1960-03", "--trading-days"
    printed = command("decompose", "air.csv", *model, "--forecast", "24", "--lags", "7")
    summary, series = results("results/air")
    column, past = summary["columns"]["y"], series[:144]
    assert series["forecast"].iloc[-1] == pytest.approx(540, rel=0.03)
    parts = past[["trend", "seasonal", "pulse_1960-03", "trading_days"]]
    np.testing.assert_allclose(parts.prod(axis=1), past["signal"])
    np.testing.assert_allclose(past["adjusted"] * past["seasonal"], past["data"])
    assert column["estimates"]["pulse_1960-03"]["z"] < -3 and "Monday" in printed
    assert column["diagnostics"]["ljung_box"]["lags"] == 7
    assert past["error"].std() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_counts_with_two_seasons_and_an_exposure(command):
    rng, t = np.random.default_rng(0), np.arange(243)
    people = rng.integers(500, 1500, 243)
    rate = 0.02 * np.exp(0.4 * np.cos(2 * np.pi * t / 3) + 0.5 * np.cos(2 * np.pi * t / 20))
    cases = np.where(t < 240, rng.poisson(people * rate), np.nan)
    pd.DataFrame({"cases": cases, "people": people}).to_csv("cases.csv", index=False)
    seasons = "--seasonal", "3", "--seasonal", "20", "--harmonics", "1"
    command(
        "decompose",
        "cases.csv",
        *LEVEL,
        *seasons,
        "--counts",
        "--exposure",
        "people",
        "--forecast",
        "3",
    )
    series = results("results/cases")[1]
    # A level and two waves from 5000 counts are each known to about 2%.
    np.testing.assert_allclose(
        series["signal"].fillna(series["forecast_mean"]), people * rate, 0.15
    )
    np.testing.assert_allclose(series["trend"][:240], 0.02, 0.1)
    assert (series.filter(regex="forecast(_lower|_upper)?$")[240:] % 1 == 0).all(axis=None)


@pytest.mark.parametrize(
    ("flags", "message", "code"),
    [
        ("--log", "--log needs values above 0, and the one at 3 is 0", 1),
        ("--counts", "whole and 0 or more, and the one at 5 is 2.5", 1),
        ("--counts --log", "leave out --log", 2),
        ("--seasonal 2,4 --harmonics 1,1,1", "one for each", 2),
        ("--seasonal 2 --seasonal 40", "longer than the series", 2),
        ("--step 1 --trend 1", "cannot be told apart from trend", 1),
        ("--step 99", "must be one of the file's times", 2),
        ("--holidays US", "need a file with dates", 2),
        ("--trend 1 --damped", "needs a slope", 2),
    ],
)
def test_bad_models_and_values_are_named(command, flags, message, code):
    pd.DataFrame({"y": [4, 1, 0, 7, 2.5, 3, 8, 2, 6, 1]}).to_csv("y.csv", index=False)
    assert message in command("decompose", "y.csv", *flags.split(), code=code)
