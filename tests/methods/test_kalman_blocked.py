"""The likelihood that takes several time steps at once, against a plain loop."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxfilter as jf
from jaxfilter.gaussian import blocked, initial
from jaxfilter.gaussian.system import unpadded
from jaxfilter.models.linear import as_system
from tests.reference import assert_close, random_data

STATES, ROWS = 48, 201
RNG = np.random.default_rng(1)
ROTATION, H = np.linalg.qr(RNG.normal(size=(STATES, STATES)))[0], RNG.normal(size=(2, STATES))


def model(largest_root, **changes):
    roots = np.append(largest_root, np.linspace(-0.9, 0.9, STATES - 1))
    arrays = {"transition": ROTATION * roots @ ROTATION.T, "observation": H}
    covs = {
        "transition_cov": np.eye(STATES),
        "observation_cov": np.diag([1.0, 2]),
        "initial_cov": np.eye(STATES),
    }
    return jf.LinearGaussian(**arrays | covs | changes)


def by_loop(model, y):
    F, m, P, total = model.transition, np.zeros(STATES), model.initial_cov, 0
    for values, seen in zip(y, ~np.isnan(y), strict=True):
        m, P = F @ m, F @ (P + P.T) @ F.T / 2 + model.transition_cov
        if seen.any():
            Z = H[seen]
            S = Z @ P @ Z.T + model.observation_cov[seen][:, seen]
            total += multivariate_normal.logpdf(values[seen], Z @ m, S)
            gain = np.linalg.solve(S, Z @ P).T
            m, P = m + gain @ (values[seen] - Z @ m), P - gain @ Z @ P
    return total


@jax.jit
def is_blocked(model, y):
    system, steps = unpadded(as_system(model, y.dtype), y)
    return (
        blocked.span(steps.prepared()) > 1
        and ~blocked.lifted(steps.prepared(), initial.split(system))[2]
    )


@pytest.mark.parametrize(("root", "expected"), [(0.5, True), (1, True), (4, False)])
def test_with_gaps_and_without_and_a_root_too_large_for_it(root, expected):
    for missing in (0, 0.2):
        y = random_data(0, ROWS, 2, missing)
        assert is_blocked(model(root, observation_cov=jf.Diagonal([1.0, 2])), y) == expected
        assert_close(jf.log_likelihood(model(root), y), by_loop(model(root), y), 1e-10)


@pytest.mark.slow
def test_a_diffuse_state():
    diffuse, y = model(1, diffuse=np.arange(STATES) == 0), random_data(0, ROWS, 2)
    assert_close(
        jf.log_likelihood(diffuse, y), jf.filter(diffuse, y, save="mean").log_likelihood, 1e-11
    )
