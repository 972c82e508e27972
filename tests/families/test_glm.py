"""`jf.DynamicGLM` and `jf.Laplace` against dense Newton steps, quadrature and KFAS."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxfilter as jf
from jaxfilter.components import ARMA, Regression, Seasonal, Trend
from jaxfilter.methods.laplace.prediction import normal_nodes, predicted
from jaxfilter.models.glm import Response
from tests.reference import assert_close, assert_within_error, by_kfas, seat_belts

Y = np.array([3, 0, 1, np.nan, 7, 9, 4, 0, 2, 5.0])
EXPOSURE = np.array([4, 2, 3, 5, 9, 12, 6, 3, 4, 8, 5, 7.0])
PARAMS = {"ar_var": 0.3, "ar": np.array([0.8])}
LAWS = {
    "poisson": lambda theta, n: stats.poisson(n * np.exp(theta)),
    "binomial": lambda theta, n: stats.binom(n, special.expit(theta)),
    "negative_binomial": lambda theta, n: stats.nbinom(3, 3 / (3 + n * np.exp(theta))),
    "gamma": lambda theta, n: stats.gamma(3, scale=n * np.exp(theta) / 3),
}


def log_density(kind, theta, n, y):
    law = LAWS[kind](theta, n)
    return law.logpdf(y) if kind == "gamma" else law.logpmf(y)


@pytest.mark.parametrize("kind", LAWS)
def test_the_slopes_and_the_predictive_distribution(kind):
    response, theta = Response(kind, 9.0, 3.0), np.array([-0.4])
    below, at, above = (log_density(kind, theta + h, 9, 4) for h in (-1e-4, 0, 1e-4))
    assert_close(
        response.slopes(theta, 4.0), [(above - below) / 2e-4, (2 * at - above - below) / 1e-8], 1e-5
    )
    levels, (z, w) = (0.025, 0.5, 0.975), np.polynomial.hermite_e.hermegauss(80)
    mean, var, quantiles = jax.jit(
        lambda: predicted(response, *normal_nodes(theta, 0.25 + 0 * theta), levels)
    )()
    law, w = LAWS[kind](theta + z / 2, 9), w / w.sum()
    assert_close(
        [mean[0], var[0]], [w @ law.mean(), w @ (law.var() + law.mean() ** 2) - mean[0] ** 2]
    )
    for level, found in zip(levels, np.asarray(quantiles[0]), strict=True):
        if kind == "gamma":
            assert w @ law.cdf(found) == pytest.approx(level, abs=1e-6)
        else:
            assert found % 1 == 0 and w @ law.cdf(found - 1) < level <= w @ law.cdf(found)


def dense_laplace(kind, q):
    """The log-likelihood, and the mode and the variances of the signal."""
    lags = abs(np.arange(10)[:, None] - np.arange(10))
    prior = stats.multivariate_normal(np.zeros(10), q / (1 - 0.64) * 0.8**lags)

    def terms(theta):
        return np.nan_to_num(log_density(kind, theta, EXPOSURE[:10], Y))

    def slope(theta):
        return (terms(theta + 1e-4) - terms(theta - 1e-4)) / 2e-4 - np.linalg.solve(
            prior.cov, theta
        )

    mode = optimize.fsolve(slope, np.zeros(10), xtol=1e-10)
    bends = (2 * terms(mode) - terms(mode + 1e-3) - terms(mode - 1e-3)) / 1e-6
    cov = np.linalg.inv(np.linalg.inv(prior.cov) + np.diag(bends))
    volume = np.linalg.slogdet(2 * np.pi * cov)[1] / 2
    return terms(mode).sum() + prior.logpdf(mode) + volume, mode, np.diag(cov)


@pytest.mark.slow
def test_the_approximation_and_its_gradient_in_float32_under_vmap():
    kind = "negative_binomial"

    def one(q):
        def model(q):
            return jf.DynamicGLM(ARMA(1), kind, EXPOSURE).build(
                PARAMS | {"ar_var": q, "dispersion": 3.0}
            )

        smoothed = jf.smooth(model(q), Y, save="var")
        score = jax.value_and_grad(lambda q: jf.log_likelihood(model(q), Y))(q)
        return *score, smoothed.mean[:, 0], smoothed.var[:, 0]

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(one))(np.float32([0.3, 1.0]))
    for at, q in enumerate((0.3, 1.0)):
        value, mode, var = dense_laplace(kind, q)
        slope = (dense_laplace(kind, q + 1e-3)[0] - dense_laplace(kind, q - 1e-3)[0]) / 2e-3
        for ours, theirs in zip(found, (value, slope, mode, var), strict=True):
            assert_close(ours[at], theirs, 1e-4)


@pytest.mark.slow
def test_importance_sampling_and_the_filter_against_the_grid():
    model, grid = (
        jf.DynamicGLM(ARMA(1), "poisson", EXPOSURE).build(PARAMS),
        jf.Grid(1000, (-6.0, 6.0)),
    )

    def run(method, key=None):
        smoothed, ahead = (
            jf.smooth(model, Y, method, key=key),
            jf.forecast(model, Y, 2, method, key=key),
        )
        return smoothed.log_likelihood, smoothed.mean[:4], smoothed.var[:4], ahead.mean

    keys = jax.random.split(jax.random.key(0), 20)
    runs = jax.jit(lambda: jax.lax.map(lambda key: run(jf.Laplace(2000), key), keys))()
    for ours, exact in zip(runs, run(grid), strict=True):
        assert_within_error(ours, exact)
    first, spread = jf.filter(model, Y), 0.3 / (1 - 0.64)
    mode = optimize.brentq(lambda x: 3 - 4 * np.exp(x) - x / spread, -5, 5)
    assert_close([first.mean[0, 0], first.var[0, 0]], [mode, 1 / (1 / spread + 4 * np.exp(mode))])


@pytest.mark.slow
def test_the_van_drivers_as_kfas_has_them():
    data = seat_belts()
    family = jf.DynamicGLM(Trend() + Seasonal(12) + Regression(data[["law"]]), "poisson")
    fit = jf.fit(family, data["VanKilled"], start={"seasonal_var": jf.fixed(0.0)})
    assert fit.converged and by_kfas(fit.log_likelihood, 13) == pytest.approx(-488.870672, abs=1e-4)
    found = [fit.params["trend_var"], *fit.coefficients()["law"]]
    np.testing.assert_allclose(found, [0.00059523, -0.276385, 0.147998], rtol=0.01)


def test_counts_that_are_all_zero_have_no_mode():
    with pytest.raises(jf.NumericalError, match="no most likely value"):
        jf.log_likelihood(jf.DynamicGLM(Trend()).build({"trend_var": 0.1}), np.zeros(8))


@pytest.mark.parametrize(
    ("kind", "exposure", "y", "message"),
    [
        ("poisson", None, [1, -2, 3], "-2 in row 1 is negative"),
        ("negative_binomial", None, [1, 2, 3.5], "3.5 in row 2 is not a whole number"),
        ("binomial", [2, 2, 2], [1, 3, 0], "3 in row 1 is above its number of trials"),
        ("gamma", None, [1, 0, 3], "0 in row 1 is not above 0"),
        ("poisson", [1, 0, 1], [1, 2, 3], "exposure of 0"),
        ("poisson", [1, np.nan, 1], [1, 2, 3], "exposure must be 0 or more"),
        ("poisson", [1, 1], [1, 2, 3], "have 2 rows"),
        ("poison", None, [1, 2, 3], "Did you mean 'poisson'"),
    ],
)
def test_bad_input_is_named(kind, exposure, y, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(jf.DynamicGLM(Trend(), kind, exposure), y)
