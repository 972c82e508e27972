"""Every general method in JAX's default mode, which has no float64, and on float32 data with it."""

import jax
import numpy as np
import pytest

import jaxfilter as jf

MODEL = jf.LinearGaussian(
    transition=0.8, transition_cov=1.0, observation=1, observation_cov=1.0, initial_cov=1
)
Y = np.array([0.3, -1.0, np.nan, 2.0, 1.5], np.float32)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        jf.Particle(2000, smoother="backward"),
        pytest.param(jf.RaoBlackwell(4, 2), marks=pytest.mark.slow),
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
