"""The economic models against their closed-form moments."""

import jax
import numpy as np
import pytest

import jaxfilter as jf

RUNS, STEPS = 20_000, 3
ROWS = np.arange(1, STEPS + 1)
MARKET = {"drift": 0.3, "volatility": 0.4, "dt": 0.5, "state_var": 1.5, "noise_var": 0.7}
START = {"initial_mean": 0.8, "initial_var": 0.05}
# The mean and variance of the change in the log of the price, up to each row.
TREND, SPREAD = (0.3 - 0.4**2 / 2) * 0.5 * ROWS, 0.4**2 * 1.5 * 0.5 * ROWS


def draws(model):
    runs = jf.replicate(lambda key: jf.simulate(model, STEPS, key=key), RUNS, key=jax.random.key(0))
    return np.asarray(runs.states)[..., 0], np.asarray(runs.observations)[..., 0]


def assert_moments(values, mean, var):
    for terms, expected in ((values, mean), ((values - mean) ** 2, var)):
        np.testing.assert_array_less(abs(terms.mean(0) - expected), 4 * terms.std(0) / RUNS**0.5)


def test_geometric_brownian():
    x, y = draws(jf.examples.geometric_brownian(**MARKET, **START))
    mean = 0.8 * np.exp(TREND + SPREAD / 2)
    assert_moments(x, mean, (0.8**2 + 0.05) * np.exp(2 * TREND + 2 * SPREAD) - mean**2)
    assert_moments(y - x, 0, 0.7)


def test_log_geometric_brownian():
    x, y = draws(jf.examples.log_geometric_brownian(**MARKET, **START))
    assert_moments(x, 0.8 + TREND, 0.05 + SPREAD)
    assert_moments(y - np.exp(x), 0, 0.7)


def test_stochastic_growth():
    x, y = draws(jf.examples.stochastic_growth(rho=0.6, state_var=0.3, noise_var=0.7, **START))
    kept = 0.6 ** (2 * ROWS)
    assert_moments(x, 0.8 * 0.6**ROWS, 0.05 * kept + 0.3 * (1 - kept) / (1 - 0.6**2))
    assert_moments(y - 1.75 * np.exp(x), 0.73, 0.7)


@pytest.mark.parametrize("name", ["log_geometric_brownian", "stochastic_growth"])
def test_default_start_is_the_log_of_a_normal_price(name):
    prices = np.random.default_rng(0).normal(1, 0.1**0.5, RUNS)
    initial = getattr(jf.examples, name)().initial
    assert_moments(np.log(np.where(prices > 0, prices, 0.001)), initial.loc, initial.scale**2)
