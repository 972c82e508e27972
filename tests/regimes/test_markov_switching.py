import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxfilter as jf
from experiments.benchmarks.hamilton import hamiltons_gnp
from tests.regimes.enumeration import paths

GNP = pd.Series(hamiltons_gnp(), pd.period_range("1951Q2", periods=135, freq="Q"), name="gnp")
HAMILTON = {
    "transition": np.array([[0.754673, 0.245327], [0.095915, 0.904085]]),
    "mean": np.array([-0.358811, 1.163516]),
    "noise_var": np.exp(2 * -0.262658),
    "ar": np.array([0.013486, -0.057521, -0.246983, -0.212923]),
}
A = np.array([[0.8, 0.2], [0.3, 0.7]])


def test_hamiltons_likelihood():
    model = jf.MarkovSwitching(2, ar=4).build(HAMILTON)
    assert_allclose(jf.log_likelihood(model, GNP), -181.26339, atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_hamiltons_fit_from_the_default_starts(precision, tmp_path):
    with jax.enable_x64(precision == np.float64):
        fit = jf.fit(jf.MarkovSwitching(2, ar=4), GNP)
        jf.save(fit, tmp_path / "fit.json")
        frame, text = jf.load(tmp_path / "fit.json").to_frame(), str(fit)
    assert fit.converged and fit.log_likelihood > -181.26339 - (
        1e-5 if precision == np.float64 else 1e-3
    )
    peer = sm.tsa.MarkovAutoregression(GNP.to_numpy(), 2, 4, switching_ar=False)
    p = HAMILTON
    right = peer.smooth(
        np.r_[p["transition"][:, 0], p["mean"], p["noise_var"], p["ar"]], cov_type="approx"
    )
    errors = fit.standard_errors
    ours = np.r_[errors["transition"][:, 0], errors["mean"], errors["noise_var"], errors["ar"]]
    assert_allclose(ours, right.bse, rtol=1e-3 if precision == np.float64 else 0.05)
    assert_allclose(frame["regime_0"][4:], right.smoothed_marginal_probabilities[:, 0], atol=0.01)
    assert_allclose(fit.bic, right.bic, atol=1e-2)  # of 131 values, given the first 4
    assert "expected duration" in text and f"{1 / 0.245327:.3g}"[:3] in text


def test_with_everything_switching_it_equals_enumeration():
    """The forecast is two steps on from a gap, and the step after the first gap does not count."""
    y, x = np.array([0.3, 1.2, np.nan, -0.5, 0.8, np.nan, np.nan]), np.cos(np.arange(7.0))
    family = jf.MarkovSwitching(
        2, 1, switching=["mean", "variance", "ar", "regressors"], regressors=x
    )
    mean, var, ar, slopes = np.array([[-0.5, 1.0], [0.4, 1.5], [0.6, -0.3], [1.0, -2.0]])
    model = family.build(
        {
            "transition": A,
            "mean": mean,
            "noise_var": var,
            "ar": ar[:, None],
            "coefficients": slopes[:, None],
        }
    )
    every, weights = paths(7, A, np.array([0.6, 0.4]))
    k = every[:, 1:]
    z = y - mean[k] - slopes[k] * x
    errors = (z[:, 1:] - ar[k[:, 1:]] * z[:, :-1]) ** 2 / var[k[:, 1:]] + np.log(
        2 * np.pi * var[k[:, 1:]]
    )
    weights = weights * np.exp(-np.nansum(errors, 1) / 2)
    assert_allclose(jf.log_likelihood(model, y[:6]), np.log(weights.sum()), rtol=1e-12)
    weights /= weights.sum()
    assert_allclose(jf.smooth(model, y).regimes[:, 1], weights @ k, rtol=1e-10)
    assert (jf.viterbi(model, y) == k[weights.reshape(2, -1).sum(0).argmax()]).all()
    centre = mean[k[:, 6]] + slopes[k[:, 6]] * x[6] + ar[k[:, 6]] * ar[k[:, 5]] * z[:, 4]
    spread, ahead = var[k[:, 6]] + ar[k[:, 6]] ** 2 * var[k[:, 5]], jf.forecast(model, y[:6], 1)
    assert_allclose(ahead.mean[0], weights @ centre, rtol=1e-10)
    assert_allclose(
        ahead.var[0], weights @ (spread + centre**2) - (weights @ centre) ** 2, rtol=1e-10
    )


@pytest.mark.slow
def test_no_maximum_is_at_a_variance_of_zero():
    rng, family = np.random.default_rng(0), jf.MarkovSwitching(2, switching=["mean", "variance"])
    y = np.where(np.arange(120) // 30 % 2, 3 + 2 * rng.normal(size=120), rng.normal(size=120))
    fit = jf.fit(family, 1e4 * y)
    assert fit.params["mean"][0] < fit.params["mean"][1]
    assert_allclose(fit.params["noise_var"] ** 0.5, [1e4, 2e4], rtol=4 / 120**0.5)
    # Now one regime can be just the repeated value.
    with pytest.raises(jf.NumericalError, match="variance of 0"):
        jf.fit(family, np.where(np.arange(120) // 30 % 2, y, 0.0))


@pytest.mark.slow
def test_the_units_and_the_centre_of_a_regressor_change_nothing():
    rng = np.random.default_rng(0)
    k, x = np.arange(240) // 40 % 3, rng.normal(size=240)
    y = np.array([-2, 0, 3])[k] + np.array([1, -1, 0.3])[k] * x + rng.normal(size=240)
    with jax.enable_x64(False):
        plain, moved = (
            jf.fit(
                jf.MarkovSwitching(3, switching=["mean", "regressors"], regressors=own), scale * y
            )
            for own, scale in ((x, 1), (1e-3 * (x + 20), 1e9))
        )
    assert_allclose(moved.log_likelihood + 240 * np.log(1e9), plain.log_likelihood, atol=0.02)
    errors = (np.sort(fit.standard_errors["coefficients"][:, 0]) for fit in (moved, plain))
    assert_allclose(next(errors) / 1e12, next(errors), rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"switching": "ar"}, "that the model has"),
        ({"switching": "var"}, "variance"),
        ({"ar": 12}, "limit is 4,096"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jf.MarkovSwitching(2, **options)
