"""The extended and unscented filters against Kalman's, plain loops and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxfilter as jf
from jaxfilter import dist
from tests.reference import Joint, assert_close, assert_matches_joint, random_data, random_model


@pytest.mark.parametrize(
    "method",
    [
        jf.Extended(),
        pytest.param(jf.Unscented(iterations=2, alpha=0.5, beta=2), marks=pytest.mark.slow),
    ],
)
def test_equal_to_kalman_on_a_linear_model(method):
    model, y = random_model(0, 3, 2, 10), random_data(0, 8, 2)
    assert_matches_joint(model, y, method, steps=2)
    singular = model.replace(initial_cov=np.diag([1.0, 0, 0]))
    assert_close(jf.filter(singular, y, method).cov, Joint(singular, 8).solve(y)["filter"][1])


def priced(volatility=0.3):
    """Neither noise is additive: x grows by exp(σ v), and y = x² exp(w)."""
    return jf.StateSpace(
        initial=dist.Normal(1.0, 0.3),
        transition=lambda x, v, t: 1.1 * x * jnp.exp(volatility * v),
        transition_noise=dist.Normal(),
        observation=lambda x, t: dist.Transformed(
            dist.Normal(0.0, 0.2), lambda w: x**2 * jnp.exp(w), lambda y: jnp.log(y / x**2)
        ),
    )


PRICES = np.array([1.3, 1.1, np.nan, 2.5, 2.0])


def by_hand(volatility):
    m, P, total, rows = 1.0, 0.09, 0.0, []
    for y in PRICES:
        m, P = ahead = 1.1 * m, 1.21 * P + (1.1 * m * volatility) ** 2
        if not np.isnan(y):
            S = 4 * m**2 * P + (0.2 * m**2) ** 2
            total -= (np.log(2 * np.pi * S) + (y - m**2) ** 2 / S) / 2
            m, P = m + 2 * m * P / S * (y - m**2), P - (2 * m * P) ** 2 / S
        rows.append((m, P, *ahead))
    path = [m]
    for (m, P, *_), (*_, m_ahead, P_ahead) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        path.append(m + 1.1 * P / P_ahead * (path[-1] - m_ahead))
    return np.array(rows), np.array(path[::-1]), total


def test_extended_with_noise_that_is_not_additive():
    rows, path, total = by_hand(0.3)
    filtered = jf.filter(priced(), PRICES, jf.Extended())
    assert_close(np.hstack([filtered.mean, filtered.var]), rows[:, :2])
    assert_close(filtered.log_likelihood, total)
    assert_close(jf.smooth(priced(), PRICES, jf.Extended()).mean[:, 0], path)
    slope = jax.jit(jax.grad(lambda s: jf.log_likelihood(priced(s), PRICES, jf.Extended())))(0.3)
    assert_close(slope, (by_hand(0.3 + 1e-6)[2] - by_hand(0.3 - 1e-6)[2]) / 2e-6, 1e-6)


def squared(transition, noise=None):
    return jf.StateSpace(
        initial=dist.Normal(2.0, 0.5),
        transition=transition,
        transition_noise=noise or dist.Normal(0.0, 1.0),
        observation=lambda x, t: dist.Normal(x**2, 1.0),
    )


def test_unscented_has_the_exact_moments_of_a_square():
    result = jf.filter(squared(lambda x, v, t: x**2 + v), [np.nan], jf.Unscented())
    assert_close(result.mean, [[4 + 0.25]])
    assert_close(result.var, [[4 * 4 * 0.25 + 2 * 0.25**2 + 1]])


def test_the_iterated_filter_finds_the_posterior_mode():
    result = jf.filter(squared(lambda x, v, t: x + v), [12.0], jf.Extended(iterations=20))
    mode = minimize_scalar(lambda x: (x - 2) ** 2 / 1.25 + (12 - x**2) ** 2, (2, 4), tol=1e-12).x
    assert_close(result.mean, [[mode]], 1e-7)


@pytest.mark.parametrize("noise", [dist.Cauchy(), dist.StudentT(2)])
def test_noise_without_a_variance_is_refused(noise):
    with pytest.raises(jf.NumericalError, match="needs every noise to have a variance"):
        jf.filter(squared(lambda x, v, t: x + v, noise), [1.0], jf.Extended())
