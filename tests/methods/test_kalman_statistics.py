"""Disturbances, lag-one covariances and EM's sums, against the dense Gaussian."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.gaussian.auxiliary import auxiliary_residuals
from jaxfilter.gaussian.statistics import smoothed_statistics
from jaxfilter.models.linear import as_system
from tests.reference import Joint, assert_close, random_data, random_model

ROWS, D, N = 6, 3, 2


@pytest.mark.parametrize(
    "diffuse", [[True, False, True], pytest.param(None, marks=pytest.mark.slow)]
)
def test_all_follow_from_the_joint_posterior(diffuse):
    model, y = random_model(0, D, N, diffuse=diffuse), random_data(0, ROWS, N, missing=0)
    y[2], y[4, 0] = np.nan, np.nan
    found = jax.jit(lambda m: smoothed_statistics(as_system(m, y.dtype), y, ~np.isnan(y)))(model)
    # The joint posterior of a model with one step more, whose first state stands for x₀.
    first = {
        "transition": np.eye(D),
        "transition_offset": np.zeros(D),
        "noise_loading": np.zeros((D, D - 1)),
    }
    longer = model.replace(
        **{n: np.stack([x] + [getattr(model, n)] * ROWS) for n, x in first.items()}
    )
    *_, (mean, cov, total) = Joint(longer, ROWS + 1).condition(np.vstack([[np.nan] * N, y]))
    mean, cov = np.append(mean.astype(float), 1), np.pad(cov.astype(float), (0, 1))

    # Each quantity is a matrix on the joint vector, whose last entry is the constant 1.
    unit, one = np.eye(len(mean)), np.eye(len(mean))[-1]
    x = unit[: (ROWS + 1) * D].reshape(-1, D, len(mean))
    series = unit[(ROWS + 1) * D + N : -1].reshape(-1, N, len(mean)) - np.outer(
        model.observation_offset, one
    )
    pushes = x[1:] - model.transition @ x[:-1] - np.outer(model.transition_offset, one)
    v, w = np.linalg.pinv(model.noise_loading) @ pushes, series - model.observation @ x[1:]

    assert_close(found.log_likelihood, total)
    assert_close(found.mean, x @ mean)
    assert_close(found.cov, x @ cov @ x.mT)
    assert_close(found.lag_one_cov, x[1:] @ cov @ x[:-1].mT)
    assert_close(found.noise_mean, w @ mean)
    assert_close(found.noise_cov, w @ cov @ w.mT)
    assert_close(found.noise_state_cov, w @ cov @ x[1:].mT)

    # A pulse in one entry of v has the score Q⁻¹ v̂.
    weights = np.linalg.inv(model.transition_cov)
    pulses = weights @ v
    explained = np.einsum("tii->ti", weights - pulses @ cov @ pulses.mT)
    deviations = np.sqrt(np.where(explained > 1e-10, explained, np.nan))
    residuals = jax.jit(lambda m: auxiliary_residuals(as_system(m, y.dtype), y))(model)[0]
    assert_close(residuals, pulses @ mean / deviations, 1e-7)


def test_a_residual_of_the_noise_is_the_t_value_of_a_pulse():
    """By generalised least squares, with the diffuse level as one more regressor."""
    y, variances = np.array([[0.3, 1.0], [np.nan, -2.0], [1.5, 0.4], [0.2, np.nan]]), [0.5, 2.0]
    model = jf.LinearGaussian(
        transition=1,
        transition_cov=0.7,
        observation=[[1.0], [1.0]],
        observation_cov=jf.Diagonal(np.array(variances)),
        diffuse=True,
    )
    seen = ~np.isnan(y)
    times, series = np.nonzero(seen)
    weights = np.linalg.inv(
        0.7 * np.minimum.outer(times, times) + np.diag(np.take(variances, series))
    )
    weights -= np.outer(weights.sum(1), weights.sum(0)) / weights.sum()
    expected = np.full_like(y, np.nan)
    expected[seen] = weights @ y[seen] / np.sqrt(np.diag(weights))
    found = jax.jit(lambda m: auxiliary_residuals(as_system(m, y.dtype), y))(model)[1]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
