"""The volatility task. Both fits have 945 returns, so they share their programs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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


@pytest.mark.slow
def test_t_errors_leverage_and_a_forecast_against_a_plain_quadrature(command, monkeypatch):
    monkeypatch.setattr("jaxfilter.app.tasks.volatility.estimate.CELLS", 120)
    rng, x, returns = np.random.default_rng(0), 0.0, []
    for shock in rng.standard_t(8, 200) * 0.75**0.5:
        returns.append(np.exp(x / 2) * shock)
        x = 0.9 * x + 0.5 * (-0.6 * shock + 0.8 * rng.normal())
    pd.DataFrame({"r": returns}).to_csv("r.csv", index=False)
    options = "--values", "returns", "--errors", "t", "--leverage", "--forecast", "2"
    command("volatility", "r.csv", *options, "--out", "o")
    record = json.loads(Path("o/summary.json").read_text())["columns"]["r"]
    phi, sigma, beta, df, rho = record["params"].values()
    assert record["converged"] and abs(rho + 0.6) < 3 * record["standard_errors"]["rho"]

    x, total = np.linspace(-8, 8, 500), 0
    masses = stats.norm.pdf(x, 0, sigma / (1 - phi**2) ** 0.5) * (x[1] - x[0])
    for y in returns:
        masses = masses * stats.t.pdf(y, df, 0, beta * np.exp(x / 2) * (1 - 2 / df) ** 0.5)
        total += np.log(masses.sum())
        centres = phi * x + sigma * rho * y * np.exp(-x / 2) / beta
        moves = np.exp(-((x[:, None] - centres) ** 2) / (2 * sigma**2 * (1 - rho**2)))
        masses = moves @ masses / (moves @ masses).sum()
    assert record["log_likelihood"] == pytest.approx(total, abs=0.01)
    ahead = pd.read_csv("o/series.csv").iloc[200]
    median = np.interp(0.5, masses.cumsum() - masses / 2, x)
    assert ahead["volatility"] == pytest.approx(beta * np.exp(median / 2), rel=0.01)
    spread = beta * np.exp(x / 2) * (1 - 2 / df) ** 0.5
    assert masses @ stats.t.cdf(ahead["forecast_lower"] / spread, df) == pytest.approx(
        0.025, abs=1e-3
    )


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
