"""float32 against float64, on the same float32 data."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import nile, optimised


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def structural(white, trend, season=None, order=2, period=7):
    params = {"noise_var": white, "trend_var": trend} | ({"seasonal_var": season} if season else {})
    return jf.Structural(trend=order, seasonal=period if season else None).build(params)


def long_season():
    model = structural(1.0, 0.01, 0.01, order=1, period=4)
    return model, jf.simulate(model, 100_000, key=jax.random.key(0)).observations


def long_smooth_season():
    rows = np.arange(100_000)
    y = 20 * np.sin(rows / 500) + 3 * np.sin(rows * np.pi / 6) + noise(len(rows))
    return structural(1.0, 1e-6, 1e-4, period=12), y


def noiseless_ar():
    model = jf.LinearGaussian(
        transition=[[0.5, 0.3, -0.2], [1, 0, 0], [0, 1, 0]],
        transition_cov=np.diag([1.0, 0, 0]),
        observation=[1, 0, 0],
        observation_cov=0,
        initial_cov="stationary",
    )
    return model, jf.simulate(model, 10_000, key=jax.random.key(0)).observations


def late_regressor():
    x = noise(100) * (np.arange(100) >= 40)
    model = jf.LinearGaussian(
        transition=np.eye(2),
        transition_cov=np.diag([0.1, 0]),
        observation=np.column_stack([np.ones(100), x])[:, None],
        observation_cov=1.0,
        diffuse=True,
    )
    return model, 2 * x + noise(100, 1)


def singular():
    half = np.diag([1.0, 0])
    arrays = {"transition": np.eye(2), "observation": [1, 1], "observation_cov": 1.0}
    return jf.LinearGaussian(**arrays, transition_cov=half, initial_cov=half), noise(100)


def wide_prior():
    model = structural(1e-6, 1e-4, 1e-4).replace(diffuse=False, initial_cov=1e6 * np.eye(8))
    return model, np.sin(np.arange(100) * 2 * np.pi / 7) + 0.01 * noise(100)


def nile_in(unit, missing=slice(0)):
    y = nile() * unit
    y[missing] = np.nan
    return structural(15099 * unit**2, 1469 * unit**2, order=1), y


CASES = {
    "small units": lambda: nile_in(1e-8),
    "long season": long_season,
    "large units": lambda: nile_in(1e8, slice(30)),
    "long smooth season": long_smooth_season,
    "noiseless AR": noiseless_ar,
    "late regressor": late_regressor,
    "singular": singular,
    "wide prior": wide_prior,
    "uneven steps": lambda: (nile_in(1)[0].replace(transition_cov=[1, 100, 1]), [1.0, 5.0, 2.0]),
}
SLOW = {"marks": pytest.mark.slow}


@pytest.mark.parametrize(
    "name", ["small units", *(pytest.param(n, **SLOW) for n in list(CASES)[1:])]
)
def test_float32_follows_float64(name):
    model, y = CASES[name]()
    y = np.asarray(y, np.float32)

    def run(y):
        parts = jf.filter(model, y, save="var"), jf.smooth(model, y, save="var")
        return parts, jf.log_likelihood(model, y)

    (singles, score), (doubles, exact) = (optimised(run, data) for data in (y, y.astype(float)))
    np.testing.assert_allclose(score, exact, rtol=1e-4)
    # A state that is known exactly can be no finer than the data.
    grain = 4 * np.finfo(np.float32).eps * np.nanmax(np.abs(y))
    for single, double in zip(singles, doubles, strict=True):
        assert single.mean.dtype == np.float32 and single.status == 0 and (single.var >= 0).all()
        assert (np.abs(single.mean - double.mean) <= 0.01 * double.std + grain).all()
        np.testing.assert_allclose(single.log_likelihood, exact, rtol=1e-4)
