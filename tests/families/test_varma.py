"""The VARMA family against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels import datasets
from statsmodels.tsa.api import VAR
from statsmodels.tsa.statespace.varmax import VARMAX

import jaxfilter as jf
from jaxfilter.core.lags import companion
from jaxfilter.families.varma.regression import LagRegression
from tests.reference import assert_close, random_cov, random_data, reference_table

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def macro():
    table = datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    return 100 * np.diff(np.log(table.to_numpy()), axis=0)


def hakusan():
    return reference_table("tsss/HAKUSAN.csv")[["YawRate", "Rolling", "Pitching"]].to_numpy()[:202]


def best_of(peer):
    return peer.loglike(peer.fit(maxiter=200, disp=0, return_params=True))


def for_statsmodels(params):
    ar, ma = (np.hstack(list(params[name])).ravel() for name in ("ar", "ma"))
    intercept = params["mean"] - np.sum(params["ar"], 0) @ params["mean"]
    root = np.linalg.cholesky(params["noise_cov"])
    return np.concatenate([intercept, ar, ma, root[np.tril_indices(len(root))]])


@pytest.mark.parametrize(("p", "q", "n"), [(1, 1, 2), (3, 1, 2), (1, 2, 3)])
def test_likelihood_forecasts_and_responses_match_statsmodels(p, q, n):
    rng, family, y = np.random.default_rng(0), jf.VARMA(p, q), random_data(0, 60, n)
    params = {
        "ar": 0.2 * rng.normal(size=(p, n, n)),
        "ma": 0.3 * rng.normal(size=(q, n, n)),
        "noise_cov": random_cov(rng, n),
        "mean": rng.normal(size=n),
    }
    theirs = VARMAX(y, order=(p, q), tolerance=0).filter(for_statsmodels(params))
    ours, ahead = jf.forecast(family.build(params), y, 5), theirs.get_forecast(5)
    np.testing.assert_allclose(ours.log_likelihood, theirs.llf, rtol=0, atol=1e-7)
    assert_close(ours.mean, ahead.predicted_mean)
    assert_close(ours.cov, ahead.var_pred_mean)
    responses = family.impulse_responses(params, 4, orthogonal=True)
    assert_close(responses[..., 1], theirs.impulse_responses(4, 1, orthogonalized=True))


def test_any_free_numbers_are_stationary_and_can_be_recovered():
    lags = jf.VARMA(3).parameters(2)["ar"]
    free = np.random.default_rng(0).normal(size=(3, 2, 2))
    value = lags.constrain(free)
    assert np.abs(np.linalg.eigvals(companion(value))).max() < 1
    assert_close(lags.unconstrain(value), free)


@pytest.mark.filterwarnings("ignore::jaxfilter.ConvergenceWarning")
@pytest.mark.slow
def test_fits_of_real_and_hard_data():
    """One test, as all these fits share a compilation. On the macro data the MA root tends to 1."""
    family = jf.VARMA(1, 1)
    shocks = np.random.default_rng(0).normal(size=(202, 3))
    simulated = signal.lfilter([1, 0.4], [1, -0.6], shocks, axis=0) + 0 * random_data(
        0, 202, 3, 0.1
    )
    for y in (macro(), simulated):
        fit, peer = jf.fit(family, y), VARMAX(y, order=(1, 1))
        assert fit.log_likelihood >= best_of(peer)
    assert fit.converged
    theirs = peer.smooth(for_statsmodels(fit.params))
    np.testing.assert_allclose(fit.log_likelihood, theirs.llf, rtol=1e-8)
    assert_close(fit.filled().mean, theirs.smoothed_state[:3].T, 1e-6)
    assert "ar[0, 2, 1]" in str(fit)

    units = np.array([1e-3, 1, 1e3])
    shift = np.log(units) @ (~np.isnan(y)).sum(0)
    assert_close(jf.fit(family, y * units).log_likelihood + shift, fit.log_likelihood)
    for message, column in {
        "linear function": y[:, 0] - 2 * y[:, 1],
        "constant": np.ones(len(y)),
        "too few": np.where(np.arange(len(y)) < 4, y[:, 2], np.nan),
    }.items():
        with pytest.raises(jf.NumericalError, match=message):
            jf.fit(family, np.column_stack([y[:, :2], column]))


@pytest.mark.slow
def test_fit_of_a_ships_motion_is_as_good_as_statsmodels():
    y = hakusan()
    assert jf.fit(jf.VARMA(1, 1), y).log_likelihood >= best_of(VARMAX(y, order=(1, 1)))


@pytest.mark.slow
def test_a_var_with_no_gaps_takes_the_short_cut_to_the_same_maximum():
    y = pd.DataFrame(macro()[:, :2], columns=["gdp", "consumption"])
    fit, peer = jf.fit(jf.VARMA(2), y), VAR(y.to_numpy()).fit(2)
    model, values = (
        VARMAX(y.to_numpy(), order=(2, 0)),
        for_statsmodels(fit.params | {"ma": np.zeros((1, 2, 0))}),
    )
    assert fit.converged and fit.log_likelihood >= best_of(model)
    assert_close(fit.log_likelihood, model.loglike(values))
    assert "ar[1, consumption, gdp]" in fit.estimates()
    # Least squares leaves out two of 202 rows, and corrects Σ for its degrees of freedom.
    assert_close(fit.variance_decomposition(6), peer.fevd(6).decomp.swapaxes(0, 1), 0.02)
    lower, upper = fit.impulse_response_bands(3, orthogonal=True)
    np.testing.assert_allclose(
        (upper - lower) / (2 * 1.959964), peer.irf(3).stderr(orth=True), 0.05
    )
    closed = LagRegression.of(fit.y, 2, True).standard_errors(fit.params)
    for name, errors in fit.standard_errors.items():
        np.testing.assert_allclose(closed[name], errors, rtol=0.02)


def test_closed_form_errors_with_no_intercept_are_those_of_least_squares():
    y = 3 + np.random.default_rng(0).normal(size=(80, 2))
    peer = VAR(y).fit(1, trend="n")
    params = {"ar": peer.coefs, "noise_cov": peer.sigma_u}
    errors = LagRegression.of(y, 1, False).standard_errors(params)
    assert_close(errors["ar"][0], peer.stderr.T)


@pytest.mark.slow
def test_closed_form_errors_are_not_given_under_a_users_bounds(retraced):
    retraced.setattr("jaxfilter.inference.minimise.MOST_MEASURED", 0)
    y = np.random.default_rng(0).normal(size=(211, 1))
    free = jf.fit(jf.VARMA(1), y)
    np.testing.assert_allclose(free.standard_errors["ar"].ravel(), 211**-0.5, rtol=0.05)
    bounded = jf.fit(jf.VARMA(1), y, start={"mean": jf.bounded([0.6], 0.5, 1.0)})
    assert bounded.converged and np.isnan(bounded.standard_errors["mean"]).all()


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="ar must be stationary"):
        jf.VARMA(1).build({"ar": [[[1.0]]], "noise_cov": [[1.0]], "mean": [0.0]})
    with pytest.raises(ValueError, match="p must be"):
        jf.VARMA(-1)
