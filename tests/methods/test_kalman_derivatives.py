"""Values, gradients and Hessians against 120-digit arithmetic, on designs that are hard to filter.

Each design is a line through the arrays: four numbers move F, Q, H and R, each its own way.
"""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag, hadamard

import jaxfilter as jf
from tests.reference import precise_log_likelihood, random_cov, random_data

ROWS, DIFFUSE = 48, np.array([True, True, True, False])


def dense(rng):
    F = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 0.95
    return F, random_cov(rng, 4), rng.normal(size=(ROWS, 2, 4)), random_cov(rng, 2), 1.0


def wide_prior(rng):
    return *dense(rng)[:4], 1e8


def slow_harmonic(rng):
    """The first steps can hardly tell the level from the wave."""
    cos, sin = np.cos(2 * np.pi / 200), np.sin(2 * np.pi / 200)
    F = block_diag(1, [[cos, sin], [-sin, cos]], 0.5)
    H = np.broadcast_to([[1.0, 1, 0, 1], [0, 0, 0, 1]], (ROWS, 2, 4))
    return F, np.diag([1e-4, 0, 0, 1]), H, np.eye(2), 1.0


def regressors(rng):
    """One is nearly the level, and one is 0 for half the steps."""
    H, steps = np.zeros((ROWS, 2, 4)), np.arange(ROWS)
    H[:, 0, :3] = np.column_stack([steps**0, 1 + steps / 1000, steps >= ROWS // 2])
    H[:, 1, 3] = 1
    return np.diag([1, 1, 1, 0.5]), np.diag([0.01, 0, 0, 1]), H, random_cov(rng, 2), 1.0


def explosive_without_noise(rng):
    basis = hadamard(4) / 2  # which rounds nothing, so Q stays singular
    F, Q = (basis * x @ basis.T for x in ([1.5, 1, 0.875, 0.5], [0, 0.125, 1, 1]))
    return F, Q, *dense(rng)[2:]


def noninvertible_without_noise(rng):
    """A moving average with θ = 2, observed exactly."""
    F, Q = (
        block_diag([[1, 1], [0, 1]], [[0.5, 1], [0, 0.1]]),
        block_diag(0.1, 0.1, [[1, 2], [2, 4]]),
    )
    return (
        F,
        Q,
        np.broadcast_to([[0.0, 0, 1, 0], [1, 0, 0, 0]], (ROWS, 2, 4)),
        np.diag([0, 1.0]),
        1.0,
    )


def moved(theta, arrays, directions):
    return [x + t * way for x, t, way in zip(arrays[:4], theta, directions, strict=True)]


@jax.jit
def ours(arrays, directions, y):
    def score(theta):
        F, Q, H, R = moved(theta, arrays, directions)
        model = jf.LinearGaussian(
            transition=F,
            transition_cov=Q,
            observation=H,
            observation_cov=R,
            initial_cov=arrays[4],
            diffuse=DIFFUSE,
        )
        return jf.log_likelihood(model, y)

    def slope(theta):
        value, gradient = jax.value_and_grad(score)(theta)
        return gradient, (value, gradient)

    theta = jnp.zeros(4, y.dtype)
    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(theta)
    return score(theta), value, gradient, hessian


@functools.cache
def case(design):
    rng = np.random.default_rng(0)
    F, Q, H, R, width = design(rng)
    directions = [rng.normal(size=F.shape) / 100, Q, rng.normal(size=H.shape) / 100, R]
    # Both precisions get the same numbers.
    arrays, directions, y = jax.tree.map(
        lambda x: np.asarray(x, np.float32),
        ([F, Q, H, R, width * np.eye(4)], directions, random_data(0, ROWS, 2, missing=0.1)),
    )
    mpmath.mp.dps, step, axes = 120, mpmath.mpf(10) ** -15, np.eye(4, dtype=int)
    precise = jax.tree.map(
        lambda x: np.frompyfunc(mpmath.mpf, 1, 1)(x.astype(float)), (arrays, directions)
    )

    @functools.cache
    def at(*steps):
        return precise_log_likelihood(
            *moved(step * np.array(steps), *precise), precise[0][4], DIFFUSE, y
        )

    gradient = [(at(*a) - at(*0 * a)) / step for a in axes]
    hessian = [[(at(*a + b) - at(*a) - at(*b) + at(*0 * a)) / step**2 for b in axes] for a in axes]
    return (arrays, directions, y), [
        np.array(x, float) for x in (at(0, 0, 0, 0), gradient, hessian)
    ]


@pytest.mark.parametrize(
    "design",
    [
        dense,
        wide_prior,
        slow_harmonic,
        regressors,
        explosive_without_noise,
        noninvertible_without_noise,
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_value_gradient_and_hessian(design, dtype):
    arguments, (value, gradient, hessian) = case(design)
    with jax.enable_x64(dtype == np.float64):
        found = ours(*jax.tree.map(lambda x: x.astype(dtype), arguments))
    # A derivative may lose half the digits, in units that the curvature sets.
    share, units = np.finfo(dtype).eps ** 0.5, np.sqrt(1 + np.abs(np.diag(hessian)))
    np.testing.assert_allclose(found[:2], value, rtol=share / 10)
    np.testing.assert_allclose(found[2] / units, gradient / units, rtol=share, atol=share)
    units = np.outer(units, units)
    np.testing.assert_allclose(found[3] / units, hessian / units, rtol=0, atol=10 * share)
