"""The trellis against enumeration and the Kalman smoother."""

import itertools
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import dist

Y = np.array([0.8, np.nan, 2.1, -0.4])


def move(x, v, t):
    return 0.7 * x[::-1] + 0.3 * t + v * (1 + 0.1 * x[0] ** 2)


def all_paths(size, gate, y):
    """The probability of each sequence of states. Noises that give the same one add up."""

    def combinations(law, n):
        points, chances = map(np.asarray, jf.quantize(law, n))
        for picks in map(list, itertools.product(range(n), repeat=size)):
            yield points[picks], chances[picks].prod()

    def snap(x):
        return tuple(x if gate is None else np.round(x / gate) * gate + 0.0)

    paths, noises = defaultdict(float), list(combinations(dist.Normal(0.1, 0.6), 4 - size))
    for x, chance in combinations(dist.Normal(0.2, 1.0), 2):
        paths[(snap(x),)] += chance
    for t, value in enumerate(y):
        longer = defaultdict(float)
        for (path, weight), (v, chance) in itertools.product(paths.items(), noises):
            x = snap(move(np.array(path[-1]), v, t))
            seen = 1 if np.isnan(value) else stats.norm.pdf(value, x[0] - 0.3 * x[-1] ** 2)
            longer[(*path, x)] += weight * chance * seen
        paths = longer
    return paths


@pytest.mark.parametrize(("size", "gate"), [(1, None), (1, 0.9), (2, 1.1)])
def test_equals_enumeration(size, gate):
    model = jf.StateSpace(
        initial=dist.Normal(np.full(size, 0.2), 1.0),
        transition=move,
        transition_noise=dist.Normal(np.full(size, 0.1), 0.6),
        observation=lambda x, t: dist.Normal(x[0] - 0.3 * x[-1] ** 2, 1.0),
    )
    method = jf.Trellis(4 - size, 2, gate, max_nodes=200)
    filtered, smoothed = jf.filter(model, Y, method), jf.smooth(model, Y, method)
    for rows in (1, 3, 4):
        paths = all_paths(size, gate, Y[:rows])
        best = max(paths, key=paths.get)
        np.testing.assert_allclose(filtered.mode[rows - 1], best[-1], atol=1e-12)
        np.testing.assert_allclose(filtered.metric[rows - 1], np.log(paths[best]))
    np.testing.assert_allclose(smoothed.mode, best[1:], atol=1e-12)
    np.testing.assert_allclose(smoothed.log_likelihood, np.log(sum(paths.values())))
    assert smoothed.statistic == "mode" and "mode" in repr(smoothed)
    with pytest.raises(ValueError, match="modes"):
        smoothed.interval()


LINEAR = jf.LinearGaussian(
    transition=0.9, transition_cov=1, observation=1, observation_cov=1, initial_cov=1
)


@pytest.mark.slow
def test_finer_points_and_gates_approach_the_kalman_smoother():
    y = jf.simulate(LINEAR, 12, key=jax.random.key(0)).observations
    exact = jf.smooth(LINEAR, y).mean
    errors = [
        jnp.sqrt(jnp.mean((jf.smooth(LINEAR, y, jf.Trellis(n, n, gate, 40)).mode - exact) ** 2))
        for n, gate in [(10, 1.0), (100, 0.4), (1500, 0.15)]
    ]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.15


def test_a_thousand_rows_and_a_prediction():
    truth, method = jf.simulate(LINEAR, 1000, key=jax.random.key(0)), jf.Trellis(15, 5, 0.5, 30)
    path = jf.smooth(LINEAR, truth.observations, method).mode
    assert jnp.mean((path - truth.states) ** 2) < jnp.mean((truth.observations - truth.states) ** 2)
    ahead = jf.forecast(LINEAR, truth.observations, 1, method)
    assert abs(ahead.mode[0, 0] - 0.9 * path[-1, 0]) <= 2 * 0.5


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="limit"):
        jf.filter(LINEAR, Y, jf.Trellis(40, 3, max_nodes=10**7))
    with pytest.raises(ValueError, match="gate must be above 0"):
        jf.Trellis(3, 3, gate=0)


def test_an_observation_far_from_every_node_is_not_impossible():
    model = jf.examples.geometric_brownian(state_var=5.0)
    result = jf.smooth(model, [200.0, 5000.0], jf.Trellis(20, 10, max_nodes=200))
    # So far out, the nearest path holds all the probability, which would underflow as a number.
    assert -np.inf < result.metric < -1000
    np.testing.assert_allclose(result.log_likelihood, result.metric, rtol=1e-12)
