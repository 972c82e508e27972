"""The likelihood that stops updating a settled covariance, against the filter, which never does."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.gaussian import likelihood, passes
from jaxfilter.models.linear import as_system

ROWS = 400
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(ROWS, 2))
GAPPY = np.where(np.isin(np.arange(2 * ROWS), [200, 401, 402, 403, 799]).reshape(-1, 2), np.nan, Y)


def model(scale=1.0, **changes):
    arrays = {
        "transition": [[1, 0.3], [0, 0.6]],
        "transition_cov": scale * np.eye(2),
        "observation": [[1, 0], [0.5, 1]],
        "observation_cov": np.diag([1.0, 2.0]),
        "initial_cov": np.diag([0.0, 1.0]),
        "diffuse": [True, False],
    }
    return jf.LinearGaussian(**arrays | changes)


OFFSETS = {"transition_offset": RNG.normal(size=(ROWS, 2)), "observation_offset": Y[::-1]}


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, jf.Kalman()),
        (OFFSETS | {"observation_cov": [[1, 0.5], [0.5, 2]]}, jf.Kalman(burn_in=70)),
        pytest.param({}, jf.Kalman(concentrate=True), marks=pytest.mark.slow),
    ],
)
def test_with_gaps_after_settling_and_with_none(changes, method):
    # The smallest scale settles too slowly for any gains to be used again.
    for scale in (1.0, 1e-2, 1e-9):
        for y in (Y, GAPPY):
            arguments = model(scale, **changes), y, method
            expected = jf.filter(*arguments, save="mean").log_likelihood
            np.testing.assert_allclose(jf.log_likelihood(*arguments), expected, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_only_a_settled_covariance_is_spared(retraced, dtype):
    blocks, covariances = [], passes.covariances

    def counting(*arguments):
        jax.debug.callback(lambda: blocks.append(1))
        return covariances(*arguments)

    @jax.jit
    def run(scale, y):
        system = as_system(model(scale), dtype)
        return likelihood.log_likelihood(system, y, y == y, passes.Options())

    def computed(scale, y):
        blocks.clear()
        run(scale, y.astype(dtype)).block_until_ready()
        jax.effects_barrier()
        return len(blocks)

    retraced.setattr(passes, "covariances", counting)
    assert computed(1.0, Y) <= 3 < computed(1.0, GAPPY) < computed(1e-9, Y) == -(-ROWS // 32)


def test_members_of_a_batch_settle_and_have_gaps_apart():
    scales, ys = np.array([1.0, 1e-2, 1.0]), np.stack([Y, Y, GAPPY])
    found = jax.vmap(lambda scale, y: jf.log_likelihood(model(scale), y))(scales, ys)
    expected = [
        jf.filter(model(scale), y, save="mean").log_likelihood
        for scale, y in zip(scales, ys, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-11)
