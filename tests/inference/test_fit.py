"""`jf.fit` against published estimates, closed forms and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from tests.reference import assert_close, nile

LEVEL = jf.Structural(trend=1)


def padded(values):
    """As long as the Nile series, so that one compilation serves all."""
    return np.concatenate([values, np.full(100 - len(values), np.nan)])


def peer_level(y):
    return UnobservedComponents(y, "llevel", use_exact_diffuse=True)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_nile(unit):
    fit = jf.fit(LEVEL, nile() * unit)
    assert fit.converged
    np.testing.assert_allclose(fit.params["noise_var"] / unit**2, 15098.5, rtol=1e-4)
    np.testing.assert_allclose(fit.params["trend_var"] / unit**2, 1469.2, rtol=1e-4)
    np.testing.assert_allclose(fit.log_likelihood + 99 * np.log(unit), -633.4646, atol=1e-4)
    assert fit.abic == -2 * fit.log_likelihood and fit.aic == fit.abic + 4


def test_standard_errors_and_diagnostics_match_statsmodels():
    fit, names = jf.fit(LEVEL, nile()), ["noise_var", "trend_var"]
    peer = peer_level(nile()).smooth([float(fit.params[n]) for n in names], cov_type="approx")
    np.testing.assert_allclose([fit.standard_errors[n] for n in names], peer.bse, rtol=1e-3)
    residuals, tests = peer.standardized_forecasts_error[0, 1:], fit.diagnostics()
    assert_close(tests["ljung_box"], acorr_ljungbox(residuals, [10], model_df=1).iloc[0])
    assert_close(tests["jarque_bera"], jarque_bera(residuals)[:2])
    assert_close(tests["heteroskedasticity"], peer.test_heteroskedasticity("breakvar")[0])
    assert "-633.4646" in str(fit) and "Ljung-Box" in str(fit)


@pytest.mark.slow
def test_sandwich_errors_of_a_regression_are_whites():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    y, X = 1 + 2 * x + x**2 * noise, np.c_[x, 1 + 0 * x]
    rows = jf.fit(jf.Structural(0, regressors=X), y).estimates(robust=True)
    assert_close([rows[name].standard_error for name in ("x0", "x1")], OLS(y, X).fit().HC0_se)


def test_sandwich_errors_are_refused_on_data_that_were_not_fitted():
    with pytest.raises(ValueError, match="just these data"):
        jf.fit(LEVEL, nile()).append(nile()[:3]).estimates(robust=True)


def test_a_variance_whose_optimum_is_zero():
    y = np.diff(np.random.default_rng(0).normal(size=101))
    fit = jf.fit(LEVEL, y)
    assert fit.converged and fit.params["trend_var"] < 1e-9
    np.testing.assert_allclose(fit.params["noise_var"], y.var(ddof=1), rtol=1e-4)
    assert np.isnan(fit.standard_errors["trend_var"])
    assert_close(fit.standard_errors["noise_var"], y.var(ddof=1) * (2 / 99) ** 0.5, 1e-3)


@pytest.mark.parametrize(
    "y", [padded(nile()[:5]), np.where(np.arange(100) % 70 < 30, np.nan, nile())]
)
def test_few_or_missing_values_reach_the_peers_optimum(y):
    fit = jf.fit(LEVEL, y)
    assert fit.converged and fit.log_likelihood >= peer_level(y).fit(disp=False).llf - 1e-6


HOPELESS = {
    "EXACT_FIT": np.full(100, 0.1),
    "TOO_FEW_ROWS": padded([1.0, 2.0]),
}


@pytest.mark.parametrize("reason", HOPELESS)
def test_a_hopeless_series_names_the_reason(reason):
    with pytest.raises(jf.NumericalError) as failure:
        jf.fit(LEVEL, HOPELESS[reason])
    assert failure.value.status.name == reason


def test_in_a_batch_a_failure_harms_no_other():
    ys = np.stack([*HOPELESS.values(), padded([]), nile()])
    fits = jf.batch(lambda y: jf.fit(LEVEL, y), ys)
    assert [jf.Status(int(s)).name for s in fits.status] == [*HOPELESS, "TOO_FEW_ROWS", "OK"]
    assert np.isnan(fits.params["trend_var"][:3]).all()
    np.testing.assert_allclose(fits.params["trend_var"][3], 1469.2, rtol=1e-4)


def test_fixed_stays_fixed():
    fit = jf.fit(LEVEL, nile(), start={"noise_var": jf.fixed(5000.0)})
    peer = peer_level(nile())
    best = minimize_scalar(lambda q: -peer.loglike([5000, q]), bounds=(1, 1e5))
    assert fit.params["noise_var"] == 5000 and fit.aic == fit.abic + 2
    np.testing.assert_allclose(fit.params["trend_var"], best.x, rtol=1e-4)


def noisy_constant(params):
    """Independent N(mean, var) values, whose estimates have a closed form."""
    return jf.LinearGaussian(
        transition=0,
        transition_cov=0,
        initial_cov=0,
        observation=1,
        observation_offset=params["mean"],
        observation_cov=params["var"],
    )


@pytest.mark.parametrize("var", [1e-3, 1.0, 1e12])
def test_a_start_that_is_far_off(var):
    y = nile()
    fit = jf.fit(noisy_constant, y, start={"var": jf.positive(var), "mean": 0.0})
    assert fit.converged and list(fit.params) == ["var", "mean"]
    np.testing.assert_allclose(list(fit.params.values()), [y.var(), y.mean()], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e3, 1e6, 1e12])
def test_a_plain_start_of_zero_in_any_units(unit):
    y = nile() * unit
    fit = jf.fit(noisy_constant, y, start={"var": jf.positive(1e4 * unit**2), "mean": 0.0})
    assert fit.converged
    np.testing.assert_allclose(list(fit.params.values()), [y.var(), y.mean()], rtol=1e-3)


def test_an_optimum_at_a_bound():
    y = nile()
    fit = jf.fit(noisy_constant, y, start={"var": jf.positive(1e4), "mean": jf.bounded(5, 0, 900)})
    assert fit.converged and np.isnan(fit.standard_errors["mean"])
    np.testing.assert_allclose(list(fit.params.values()), [np.mean((y - 900) ** 2), 900], 1e-4)


def test_any_optax_optimiser_and_honest_convergence():
    y, adam = nile(), optax.adam(0.02)
    start = {"var": jf.positive(2e4), "mean": 800.0}
    fit = jf.fit(noisy_constant, y, start=start, optimizer=adam)
    assert fit.converged
    np.testing.assert_allclose(list(fit.params.values()), [y.var(), y.mean()], rtol=1e-4)
    with pytest.warns(jf.ConvergenceWarning):
        short = jf.fit(noisy_constant, y, start=start, optimizer=adam, max_steps=5)
    assert not short.converged and short.log_likelihood < fit.log_likelihood


def test_the_best_of_several_starts_wins_and_a_saddle_is_left():
    def build(params):
        x = params["x"]
        return noisy_constant(
            {"mean": 919.35 + 100 * (x**2 - 1) ** 2 + 20 * (x**3 + 2), "var": 3e4}
        )

    def best_from(*starts):
        fit = jf.fit(build, nile(), start=[{"x": x} for x in starts])
        assert fit.converged
        return float(fit.params["x"])

    # The offset has minima where 400 x (x² - 1) + 60 x² = 0, and a maximum at x = 0.
    lowest, other = sorted(np.roots([400, 60, -400]))
    assert_close(best_from(1.0, 1.2), other, 1e-4)
    assert_close(best_from(1.0, -1.2), lowest, 1e-4)
    assert abs(best_from(0.0, 0.0)) > 0.9


def test_stationary_autoregression_matches_statsmodels():
    def build(params):
        return jf.LinearGaussian(
            transition=jnp.eye(2, k=-1).at[0].set(params["ar"]),
            noise_loading=[1, 0],
            transition_cov=params["var"],
            observation=[1, 0],
            observation_cov=0,
            initial_cov="stationary",
        )

    y = (nile() - nile().mean()) / 100
    fit = jf.fit(build, y, start={"ar": jf.stationary([-0.5, 0.1]), "var": jf.positive(1.0)})
    peer = ARIMA(y, order=(2, 0, 0), trend="n").fit(cov_type="approx")
    assert 0 <= fit.log_likelihood - peer.llf + 1e-8 < 1e-5
    np.testing.assert_allclose(fit.params["ar"], peer.params[:2], atol=1e-3)
    np.testing.assert_allclose(fit.standard_errors["ar"], peer.bse[:2], rtol=1e-2)


def test_float32():
    fit = jf.fit(LEVEL, nile().astype(np.float32))
    assert fit.converged and fit.params["trend_var"].dtype == np.float32
    np.testing.assert_allclose(fit.log_likelihood, -633.4646, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.stationary([1.2, -0.1]), "outside the stationary region"),
        (lambda: jf.fit(jf.Structural(ar=1), nile(), start={"ar": [1.0]}), "stationary region"),
        (lambda: jf.positive(0.0), "above 0"),
        (lambda: jf.bounded(1.0, 0, 1), "strictly between"),
        (lambda: jf.fit(LEVEL, nile(), start={"trendvar": 1.0}), "Did you mean 'trend_var'"),
        (lambda: jf.fit(LEVEL, np.ones((9, 2))), "one series"),
        (lambda: jf.fit(noisy_constant, nile()), "start is missing"),
        (lambda: jf.fit(lambda p: p, nile(), start={"a": 1.0}), "must be a model"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_constraints_invert():
    for parameter in (jf.stationary([0.9, -0.5, 0.3]), jf.bounded(0.2, -1, 3), jf.positive([2, 5])):
        value = jnp.asarray(parameter.value)
        assert_close(jax.jit(lambda v, p: p.constrain(p.unconstrain(v)))(value, parameter), value)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e15), (np.float64, 1e150)])
def test_standard_errors_rescale_in_extreme_units(dtype, unit):
    steps, errors = np.random.default_rng(0).normal(size=(2, 100))
    y = steps.cumsum() + errors
    fits = {by: jf.fit(jf.Structural(), (by * y).astype(dtype)) for by in (1, unit, 1 / unit)}
    for by, fit in fits.items():
        for name, error in fit.standard_errors.items():
            assert float(error) / by**2 == pytest.approx(
                float(fits[1].standard_errors[name]), rel=0.03
            )
