"""The mixture Kalman filter against enumeration, the grid, and data with known breaks."""

import itertools

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import dist
from tests.reference import Joint, assert_within_error, optimised

KEY = jax.random.key(0)


def runs(function, count=32):
    return optimised(jax.vmap(function), jax.random.split(KEY, count))


@pytest.mark.slow
def test_mixture_noise_matches_enumeration():
    y = np.array([0.1, 0.4, np.nan, 6.0, 8.5, 11.0])
    linear = jf.Structural(trend=2).build({"trend_var": 0.04, "noise_var": 0.5})
    jump = dist.Mixture([0.95, 0.05], [dist.Normal(), dist.Normal(3, 10)])
    logs, means, squares = [], [], []
    for path in map(np.array, itertools.product([0, 1], repeat=6)):
        given = linear.replace(
            transition_cov=0.04 * 100.0**path, transition_offset=np.outer(0.6 * path, [0, 1])
        )
        answer = Joint(given, 6).solve(y)
        logs.append(answer["log_likelihood"] + np.log(np.where(path, 0.05, 0.95)).sum())
        means.append(answer["smooth"][0])
        squares.append(np.einsum("tii->ti", answer["smooth"][1]) + means[-1] ** 2)
    total = np.logaddexp.reduce(logs)
    mean, square = (np.tensordot(np.exp(logs - total), part, 1) for part in (means, squares))

    model, method = jf.LinearNonGaussian(linear, transition_noise=jump), jf.RaoBlackwell(1000, 100)
    result = runs(lambda key: jf.smooth(model, y, method, key=key))
    assert_within_error(np.exp(result.log_likelihood - total), 1)
    assert_within_error(result.mean, mean)
    assert_within_error(result.var + result.mean**2, square)


@pytest.mark.slow
def test_heavy_tails_match_the_grid():
    y, grid = np.array([0.1, 0.4, 5.0, np.nan, 0.2, 3.1, 2.8]), jf.Grid(2000, (-40, 40))

    def answers(scales, method, key=None):
        def build(scales):
            linear = jf.LinearGaussian(
                transition=1,
                transition_cov=scales[0],
                observation=1,
                observation_cov=scales[1],
                initial_cov=1,
            )
            noises = {
                "transition_noise": dist.Cauchy(),
                "observation_noise": dist.StudentT(scales[2]),
            }
            return jf.LinearNonGaussian(linear, **noises)

        filtered = jf.filter(build(scales), y, method, key=key, quantiles=[0.2])
        ahead = jf.forecast(build(scales), y, 1, method, key=key, quantiles=[0.7])
        score = jax.grad(lambda s: jf.log_likelihood(build(s), y, method, key=key))(scales)
        return filtered.log_likelihood, filtered.quantiles, ahead.quantiles, score

    scales = np.array([0.09, 0.5, 4.0])
    exact = optimised(lambda scales: answers(scales, grid), scales)
    estimates = runs(lambda key: answers(scales, jf.RaoBlackwell(1000), key))
    for ours, theirs in zip(estimates, exact, strict=True):
        assert_within_error(ours, theirs)


@pytest.mark.slow
def test_finds_a_level_break_and_a_seasonal_break():
    t = np.arange(96)
    trend = 10 + 0.02 * t + 4 * (t >= 40)
    season = 2 * np.sin(np.pi * t / 6) + (t >= 60) * np.resize([3, -3, *[0] * 10], 96)
    y = trend + season + 0.3 * np.random.default_rng(0).normal(size=96)
    gaussian = jf.fit(jf.Structural(1, 12), y).components()["trend"].mean
    family = jf.Structural(1, 12, trend_noise=dist.Cauchy(), seasonal_noise=dist.Cauchy())
    model = family.build({"trend_var": 5e-4, "seasonal_var": 1e-5, "noise_var": 0.09})
    parts = jf.smooth(model, y, jf.RaoBlackwell(300, 20), key=KEY, readout=np.eye(2, 12)).mean
    level, changes = parts[:, 0], np.abs(parts[12:, 1] - parts[:-12, 1])
    assert np.diff(level)[39] > 3 and (np.flatnonzero(changes > 1) + 12).tolist() == [60, 61]
    assert np.mean((level - trend) ** 2) < np.mean((gaussian - trend) ** 2)


def test_noises_that_are_no_mixture_of_normals_are_refused():
    linear = jf.Structural(trend=2).build({"trend_var": 1.0, "noise_var": 1.0})
    with pytest.raises(TypeError, match=r"Use jf\.Particle"):
        jf.filter(jf.LinearNonGaussian(linear, transition_noise=dist.Poisson(1.0)), [1.0], key=KEY)
    with pytest.raises(ValueError, match="no such component"):
        jf.Structural(trend=1, seasonal_noise=dist.Cauchy())


@pytest.mark.slow
def test_the_gradient_of_a_smoothed_mean_matches_the_grid():
    y = np.array([0.1, -0.3, 0.2, 2.5, 2.2, 2.9])

    def level(scale, method, key=None):
        walk = jf.LinearGaussian(
            transition=1, transition_cov=scale**2, observation=1, observation_cov=1, initial_cov=1
        )
        model = jf.LinearNonGaussian(walk, transition_noise=jf.dist.Cauchy())
        return jf.smooth(model, y, method, key=key).mean[1:4, 0]

    exact = jax.jacfwd(level)(0.3, jf.Grid(2000, (-10.0, 12.0)))
    slope = jax.jacfwd(lambda scale, key: level(scale, jf.RaoBlackwell(2000, 1000), key))
    runs = jf.replicate(lambda key: slope(0.3, key), 16, key=jax.random.key(0))
    assert np.all(np.abs(runs.mean(0) - exact) < 5 * runs.std(0, ddof=1) / 16**0.5)
