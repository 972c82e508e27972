"""Associative scans against the sequential recursions."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import assert_close, random_data, random_model

PARALLEL = jf.Kalman(parallel=True)


@pytest.mark.parametrize(
    ("verb", "d", "n", "diffuse"),
    [
        ("smooth", 2, 1, [True, False]),
        pytest.param("filter", 3, 2, [True, False, True], marks=pytest.mark.slow),
        pytest.param("smooth", 5, 3, None, marks=pytest.mark.slow),
    ],
)
def test_moments_agree_with_gaps_and_varying_arrays(verb, d, n, diffuse):
    model, y = random_model(0, d, n, 60, diffuse), random_data(0, 60, n)
    late = np.where(np.arange(60)[:, None] < 30, np.nan, y)  # still diffuse after the first rows
    for data in (y, late):
        ours, theirs = (getattr(jf, verb)(model, data, method) for method in (PARALLEL, None))
        for name in ("mean", "cov", "log_likelihood"):
            assert_close(getattr(ours, name), getattr(theirs, name))


@pytest.mark.slow
def test_likelihood_gradient_and_forecast_agree_on_a_long_stiff_trend():
    y = 1e4 + np.random.default_rng(0).normal(size=20_000)

    def model(q):
        return jf.Structural(trend=2).build({"trend_var": q, "noise_var": 1.0})

    def score(parallel):
        method = jf.Kalman(burn_in=3, concentrate=True, parallel=parallel)
        return jax.jit(jax.value_and_grad(lambda q: jf.log_likelihood(model(q), y, method)))(1e-8)

    np.testing.assert_allclose(score(True), score(False), rtol=1e-8)
    ours, theirs = (jf.forecast(model(1e-8), y, 30, method) for method in (PARALLEL, None))
    assert_close(ours.mean, theirs.mean, 1e-12)
    assert_close(ours.cov, theirs.cov)
