"""Every general method in JAX's default mode, which has no float64, and on float32 data with it."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests import skewed

MODEL = jf.LinearGaussian(
    transition=0.8, transition_cov=1.0, observation=1, observation_cov=1.0, initial_cov=1
)
Y = np.array([0.3, -1.0, np.nan, 2.0, 1.5], np.float32)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        jf.Particle(2000, smoother="backward"),
        pytest.param(jf.Grid(200), marks=pytest.mark.slow),
        jf.Unscented(),
        jf.Trellis(200, 50, 0.25, 40),
    ],
    ids=lambda method: type(method).__name__,
)
def test_float32_stays_float32(method, double):
    exact = jf.smooth(MODEL, Y.astype(float))
    with jax.enable_x64(double):
        result = jf.smooth(MODEL, Y, method, key=jax.random.key(0))
    assert result.mean.dtype == result.log_likelihood.dtype == np.float32
    # Coarse, since each method's own tests judge its accuracy.
    assert np.all(np.abs(result.mean - exact.mean) < exact.std / 2)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_float32_stays_float32_with_skewed_noise(double):
    method = jf.RaoBlackwell(500, 50)
    with jax.enable_x64(double):
        model, keys = skewed.with_skewed_noise(MODEL), jax.random.split(jax.random.key(0), 16)
        results = [jf.smooth(model, Y, method, key=key) for key in keys]
    assert results[0].mean.dtype == results[0].log_likelihood.dtype == np.float32
    runs = np.array([np.append(each.mean, each.log_likelihood) for each in results], float)
    error = runs.std(0, ddof=1) / len(runs) ** 0.5

    def is_near(means, log_likelihood):
        return np.abs(runs.mean(0) - np.append(means, log_likelihood)) <= 5 * error

    exact, normal = skewed.posterior(0.8, Y.astype(float)), jf.smooth(MODEL, Y.astype(float))
    assert is_near(exact.smoothed, exact.log_likelihood).all()
    # The runs are precise enough to rule out the Gaussian means, and the Gaussian likelihood.
    near_normal = is_near(normal.mean, normal.log_likelihood)
    assert not near_normal[:-1].all() and not near_normal[-1]
