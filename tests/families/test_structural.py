"""`jf.Structural` and `jf.select` against statsmodels and penalised least squares."""

import warnings

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from tests.reference import assert_close, nile


def quarterly(rows=120):
    rng = np.random.default_rng(0)
    cycle, x = np.zeros(rows), rng.normal(size=rows + 4)
    for t in range(1, rows):
        cycle[t] = 0.8 * cycle[t - 1] + rng.normal()
    trend = 0.05 * rng.normal(size=rows).cumsum().cumsum()
    y = trend + np.resize([3, -1, 0, -2], rows) + cycle + 2 * x[:rows] + rng.normal(size=rows)
    y[[7, 50, 51]] = np.nan
    return y, x


@pytest.mark.slow
def test_every_component_matches_statsmodels():
    y, x = quarterly()
    fit = jf.fit(jf.Structural(trend=2, seasonal=4, ar=1, regressors={"price": x}), y)
    peer = UnobservedComponents(
        y,
        "smooth trend",
        seasonal=4,
        autoregressive=1,
        exog=x[:120],
        mle_regression=False,
        use_exact_diffuse=True,
    )
    assert fit.converged and fit.log_likelihood >= peer.fit(disp=False, maxiter=500).llf - 1e-6
    names = "noise_var", "trend_var", "seasonal_var", "ar_var", "ar"
    theirs, ours = peer.smooth(np.hstack([fit.params[name] for name in names])), fit.components()
    assert_close(fit.log_likelihood, theirs.llf)
    assert list(ours) == ["trend", "seasonal", "ar", "regression", "signal"]
    for name, part in {"trend": "level", "seasonal": "seasonal", "ar": "autoregressive"}.items():
        assert_close(ours[name].mean, getattr(theirs, part).smoothed)
        assert_close(ours[name].var, getattr(theirs, part).smoothed_cov)
    assert_close(ours["signal"].mean, theirs.smoother_results.smoothed_forecasts[0])
    estimate, error = fit.coefficients()["price"]
    assert_close(estimate, theirs.smoothed_state[-1, -1])
    assert_close(error**2, theirs.smoothed_state_cov[-1, -1, -1])
    ahead = theirs.get_forecast(4, exog=x[120:])
    assert_close(fit.forecast(4).mean[:, 0], ahead.predicted_mean)
    assert_close(fit.forecast(4).var[:, 0], ahead.var_pred_mean)
    with pytest.raises(ValueError, match="for the 5 new time steps"):
        fit.forecast(5)


def test_third_order_trend_is_penalised_least_squares():
    y = nile()
    model = jf.Structural(trend=3).build({"trend_var": 0.01, "noise_var": 4.0})
    differences = np.diff(np.eye(100), 3, axis=0)
    cov = np.linalg.inv(np.eye(100) / 4 + differences.T @ differences / 0.01)
    result = jf.smooth(model, y)
    assert_close(result.mean[:, 0], cov @ y / 4)
    assert_close(result.var[:, 0], np.diag(cov))


@pytest.mark.parametrize(("period", "harmonics"), [(365.25 / 7, 6), (4, 2)])
def test_fixed_harmonics_are_least_squares(period, harmonics):
    y, t = nile(), np.arange(100)
    family = jf.Structural(trend=1, seasonal=period, harmonics=harmonics)
    model = family.build({"trend_var": 0.0, "seasonal_var": 0.0, "noise_var": 1.0})
    angles = 2 * np.pi * np.outer(t, np.arange(1, harmonics + 1)) / period
    design = np.column_stack([np.ones(100), np.cos(angles), np.sin(angles)])
    hat = design @ np.linalg.pinv(design, rcond=1e-10)
    result = jf.smooth(model, y, readout=model.observation)
    assert_close(result.mean[:, 0], hat @ y, 1e-7)
    assert_close(result.var[:, 0], np.diag(hat), 1e-7)


@pytest.mark.slow
def test_choice_of_order_does_not_depend_on_the_units():
    candidates = [jf.Structural(trend=1), jf.Structural(trend=2)]
    rng = np.random.default_rng(0)
    curved = rng.normal(size=100).cumsum().cumsum() + rng.normal(size=100)
    for y, best in ((nile(), 0), (curved, 1)):
        small, large = (jf.select(candidates, y * unit) for unit in (1e-8, 1e8))
        assert small.index == large.index == best
        assert small.best.family.trend == best + 1
        np.testing.assert_allclose(np.diff(small.aic), np.diff(large.aic), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trend": 4}, "trend must be from 0 to 3"),
        ({"trend": 0}, "needs a trend"),
        ({"seasonal": 1}, "at least 2"),
        ({"seasonal": 10**9}, "pass harmonics"),
        ({"seasonal": 12, "harmonics": 7}, "harmonics must be from 1 to 6"),
        ({"regressors": {"price": [1, np.nan]}}, "'price' is missing or infinite in row 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jf.Structural(**arguments)


def test_python_numbers_build_an_autoregression_in_float32_without_a_warning():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        model = jf.Structural(trend=0, ar=1).build({"noise_var": 1.0, "ar_var": 3.0, "ar": [0.5]})
    assert float(model.initial_cov[0, 0]) == pytest.approx(4)
