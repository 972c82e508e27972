"""Sums of components against statsmodels, closed forms and published results."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from jaxfilter.components import (
    ARMA,
    Cycle,
    Holidays,
    Intervention,
    LocalLinearTrend,
    Regression,
    Seasonal,
    TradingDays,
    Trend,
)
from jaxfilter.core.timeline import Timeline, extended
from jaxfilter.families.additive import as_family
from jaxfilter.models.linear import initial_moments
from tests.reference import airline, assert_close, by_kfas, nile, reference_table, seat_belts

ROWS = 30
LAGS = abs(np.arange(ROWS)[:, None] - np.arange(ROWS))
SUMS = np.tri(ROWS)
X = np.random.default_rng(0).normal(size=(ROWS, 2))


def moments(component, params):
    """The covariance of the signal given the diffuse states, and its loadings on those."""
    model = as_family(component).build(params | {"noise_var": 1.0})
    F, G, Q = (np.asarray(x) for x in (model.transition, model.noise_loading, model.transition_cov))
    H = np.broadcast_to(model.observation, (ROWS, 1, len(F)))[:, 0]
    power = [np.linalg.matrix_power(F, k) for k in range(ROWS + 1)]
    first = np.array([H[t] @ power[t + 1] for t in range(ROWS)])
    cov = first @ np.asarray(initial_moments(model)[1]) @ first.T
    for s in range(ROWS):
        loading = np.array([H[t] @ power[max(t - s, 0)] @ G * (t >= s) for t in range(ROWS)])
        cov = cov + loading @ Q @ loading.T
    return cov, first[:, list(model.diffuse)]


SLOPES = np.tri(ROWS, k=-1) @ SUMS
DAMPED = SUMS @ (0.5 * 0.8**LAGS / (1 - 0.8**2)) @ SUMS.T
LINE = np.vander(np.arange(ROWS), 2)


@pytest.mark.parametrize(
    ("component", "params", "cov", "free"),
    [
        (Trend(drift=True), {"trend_var": 2.0}, 2 * SUMS @ SUMS.T, LINE),
        (
            LocalLinearTrend(),
            {"trend_var": 2.0, "slope_var": 0.5},
            2 * SUMS @ SUMS.T + 0.5 * SLOPES @ SLOPES.T,
            LINE,
        ),
        (Trend(2, damped=True), {"trend_var": 0.5, "trend_damping": 0.8}, DAMPED, LINE[:, 1:]),
        (
            LocalLinearTrend(damped=True, drift=True),
            {"trend_var": 2.0, "slope_var": 0.5, "trend_damping": 0.8},
            2 * SUMS @ SUMS.T + DAMPED,
            LINE,
        ),
        (
            Cycle(),
            {"cycle_var": 2.0, "cycle_period": 7.5, "cycle_damping": 0.9},
            2 / (1 - 0.81) * 0.9**LAGS * np.cos(2 * np.pi * LAGS / 7.5),
            LINE[:, :0],
        ),
        (
            ARMA(1, 2),
            {"arma_var": 2.0, "ar": [0.6], "ma": [0.3, -0.4]},
            arma_acovf([1, -0.6], [1, 0.3, -0.4], ROWS, 2.0)[LAGS],
            LINE[:, :0],
        ),
        (
            Regression(X, drifting=True),
            {"regression_var": [2.0, 0.5]},
            (X * [2, 0.5]) @ X.T * (SUMS @ SUMS.T),
            X,
        ),
    ],
    ids=["drift", "linear", "damped", "damped with drift", "cycle", "ARMA", "drifting"],
)
def test_each_has_its_textbook_covariance(component, params, cov, free):
    found, loadings = moments(component, params)
    assert_close(found, cov)
    ranks = map(np.linalg.matrix_rank, (loadings + 0 * X[:, :1], free, np.hstack([loadings, free])))
    assert loadings.shape == free.shape and (not free.size or len(set(ranks)) == 1)


def test_two_seasons_share_no_harmonic_and_match_statsmodels():
    family = Trend() + Seasonal(4) + Seasonal(12, harmonics=3)
    params = {"trend_var": 9.0, "seasonal_4_var": 2.0, "seasonal_12_var": 3.0, "noise_var": 50.0}
    assert list(family.parameters(1)) == list(params)
    waves = [{"period": 12, "harmonics": 2}]  # the third has a period of 4
    peer = UnobservedComponents(
        nile(), "local level", seasonal=4, freq_seasonal=waves, use_exact_diffuse=True
    )
    assert_close(jf.log_likelihood(family.build(params), nile()), peer.loglike([50, 9, 2, 3]))


def test_structural_is_short_for_a_sum():
    short = jf.Structural(2, 4, 2, regressors=X)
    long = Trend(2) + Seasonal(4) + ARMA(2) + Regression(X)
    params = {
        "trend_var": 1.0,
        "seasonal_var": 2.0,
        "ar_var": 3.0,
        "noise_var": 4.0,
        "ar": [0.5, 0.1],
    }
    assert list(short.parameters(1)) == list(long.parameters(1)) == list(params)
    jax.tree.map(np.testing.assert_array_equal, short.build(params), long.build(params))


def test_each_noise_keeps_its_own_distribution():
    t, cauchy, laplace = jf.dist.StudentT(4.0), jf.dist.Cauchy(), jf.dist.Laplace()
    parts = (
        LocalLinearTrend(slope_noise=cauchy) + Regression(X) + Cycle(noise=t) + ARMA(noise=laplace)
    )
    family = parts.with_noise(t)
    model = family.build({name: p.value for name, p in family.parameters(1).items()})
    names = [type(law).__name__ for law in (*model.transition_noise, *model.observation_noise)]
    assert names == ["Normal", "Cauchy", "StudentT", "StudentT", "Laplace", "StudentT"]


def columns(component, dates, ahead=0):
    dates = dates.to_numpy("datetime64[s]")
    found = component.covering(Timeline(len(dates), ahead, dates))
    return pd.DataFrame(found.regressors, columns=found.names)


def test_calendars():
    months = pd.date_range("2023-01-31", periods=12, freq="ME")
    days = pd.date_range("2023-01-01", "2024-03-31")
    counts = pd.crosstab(days.to_period("M"), days.day_of_week).to_numpy()
    assert_close(columns(TradingDays(), months, 3), counts[:, :6] - counts[:, 6:])
    quarters = columns(TradingDays(), months[2::3], 1)
    assert_close(quarters, (counts[:, :6] - counts[:, 6:]).reshape(5, 3, 6).sum(1))
    easter = columns(Holidays("GB-ENG", only="Good Friday"), months, 4)["Good Friday"]
    assert list(np.flatnonzero(easter)) == [3, 14]  # 7 April 2023 and 29 March 2024
    daily = columns(Holidays("US"), days[:365], 20)
    assert [f"{x:%F}" for x in days[np.flatnonzero(daily["New Year's Day"])]] == [
        "2023-01-01", "2023-01-02", "2024-01-01"
    ]  # fmt: skip
    assert_close(
        columns(Holidays("US", pooled=True), days[:365])["holidays"], daily[:365].sum(axis=1)
    )
    for kind, shape in {"pulse": [1, 0, 0], "step": [1, 1, 1], "slope": [1, 2, 3]}.items():
        for at in (11, "2023-12", pd.Timestamp("2023-12-24")):
            assert list(columns(Intervention(at, kind), months, 2).iloc[:, 0]) == [0] * 11 + shape


@pytest.mark.parametrize("step", ["MS", "QE", "YS", "W", "B", "30min"])
def test_dates_go_on_as_pandas_would(step):
    dates = pd.date_range("2023-12-28", periods=30, freq=step).to_numpy("datetime64[s]")
    np.testing.assert_array_equal(extended(dates[:12], 30), dates)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Trend() + LocalLinearTrend(), "cannot be told apart, as both hold the level"),
        (lambda: Seasonal(12) + Seasonal(4), "cycle of 4 time steps.*harmonics="),
        (lambda: Seasonal(7, 3) + Seasonal(7, 2), "cannot be told apart"),
        (lambda: ARMA(1) + ARMA(2), "twice, so they cannot be told apart"),
        (
            lambda: jf.fit(Trend() + Regression({"one": 0 * nile() + 3}), nile()),
            "'one'.*from trend",
        ),
        (
            lambda: jf.fit(Trend(2) + Seasonal(4) + Regression({"q": np.arange(100) % 4}), nile()),
            "'q' cannot be told apart from trend and seasonal",
        ),
        (lambda: jf.fit(Trend() + Intervention(0), nile()), "'step_0' cannot be told apart"),
        (lambda: jf.fit(Trend() + Seasonal(365.25), nile()), "too few rows for seasonal"),
        (lambda: jf.fit(Trend() + Intervention(100), nile()), "outside the 100 rows"),
        (lambda: jf.fit(Trend() + TradingDays(), nile()), "needs dates"),
        (lambda: Holidays("Atlantis"), "country must be a code"),
        (lambda: Trend(damped=True), "needs a slope"),
        (lambda: Cycle(period=(8, 4)), "least, most"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_seat_belt_law_as_kfas_has_it():
    data = seat_belts()
    fit = jf.fit(
        Trend() + Seasonal(12, 6) + Regression(data[["petrol"]]) + Intervention("1983-02"),
        data["y"],
    )
    assert by_kfas(fit.log_likelihood, 14) == pytest.approx(188.644325, abs=1e-4)
    variances = {"trend_var": 0.000267689, "seasonal_var": 1.16185e-6, "noise_var": 0.00378623}
    assert fit.params == pytest.approx(variances, rel=0.01)
    published = [[-0.291398, 0.098319], [-0.237737, 0.046318]]
    np.testing.assert_allclose(list(fit.coefficients().values()), published, rtol=0.01)
    centred, plain = fit.components(), fit.components(centred=False)
    assert_close(sum(centred[name].mean for name in list(plain)[:-1]), plain["signal"].mean)
    assert centred["trend"].std.max() < 0.3 * plain["trend"].std.min()
    assert_close(centred["step_1983-02-01"].mean[:169], np.zeros(169))


@pytest.mark.slow
def test_auxiliary_residuals_point_to_the_law():
    fit = jf.fit(Trend() + Seasonal(12, 6), seat_belts()["y"])
    assert by_kfas(fit.log_likelihood, 12) == pytest.approx(179.886014, abs=1e-4)
    level = fit.auxiliary_residuals()["trend"]
    assert np.nanargmax(abs(level)) == 169 and level[169] == pytest.approx(-3.809221, rel=1e-3)
    assert "break in the trend    1983-02-01" in fit.summary(auxiliary=True)


@pytest.mark.slow
def test_the_airline_passengers_grow_in_float32_under_vmap():
    def one(y):
        fit = jf.fit(LocalLinearTrend() + Seasonal(12), y)
        return fit.log_likelihood, fit.status, fit.forecast(24).mean[-1, 0]

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(one))(np.float32([airline(), airline() - 5]))
    np.testing.assert_allclose(found[0], 217.4204, atol=2e-3)
    np.testing.assert_allclose(np.exp(found[2] + np.array([0, 5])), 542, rtol=0.01)
    assert not found[1].any()


@pytest.mark.slow
def test_clarks_trend_and_cycle():
    y = np.log(reference_table("econ/clark1987_gdp.csv")["gdp"])
    family = (LocalLinearTrend() + ARMA(2)).with_prior(100)
    fit = jf.fit(family, y, jf.Kalman(burn_in=20), start={"noise_var": jf.fixed(0.0)})
    assert fit.log_likelihood == pytest.approx(578.520887, abs=1e-4)
    deviations = [fit.params[f"{name}_var"] ** 0.5 for name in ("trend", "ar", "slope")]
    published = [0.005539, 0.006164, 0.000184, 1.531659, -0.585422]
    np.testing.assert_allclose([*deviations, *fit.params["ar"]], published, rtol=0.01)


@pytest.mark.slow
def test_trading_days_in_hardware_sales_match_statsmodels():
    table = reference_table("tsss/WHARD.csv")
    y, days = np.log(table["value"].to_numpy()), TradingDays(table["month"])
    fit = jf.fit(Trend(2) + Seasonal(12) + days, y)
    options = {"seasonal": 12, "exog": days.regressors, "mle_regression": False}
    peer = UnobservedComponents(y, "smooth trend", use_exact_diffuse=True, **options).fit(disp=0)
    assert 0 <= fit.log_likelihood - peer.llf < 1e-3


@pytest.mark.slow
def test_a_cycle_and_a_damped_slope_are_found_within_their_errors():
    family = Trend(2, damped=True) + Cycle()
    truth = {"trend_var": 0.02, "cycle_var": 0.5, "noise_var": 0.5, "trend_damping": 0.9}
    truth |= {"cycle_period": 9.0, "cycle_damping": 0.95}
    fit = jf.fit(family, jf.simulate(family.build(truth), 600, key=jax.random.key(0)).observations)
    scores = [(fit.params[name] - x) / fit.standard_errors[name] for name, x in truth.items()]
    assert fit.converged and np.abs(scores).max() < stats.norm.isf(1e-4)
