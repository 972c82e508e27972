import jax
import numpy as np
import pytest

from jaxfilter.smc.resampling import SCHEMES, ancestors
from tests.reference import optimised

KEY = jax.random.key(0)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_offspring_and_zero_weights(scheme, double):
    weights, runs = np.array([0, 0.5, 0, 0.3, 0.2, 0, 0, 0]), 20_000
    with jax.enable_x64(double):
        draw = jax.jit(jax.vmap(lambda key: ancestors(scheme, key, jax.numpy.asarray(weights))))
        parents = np.asarray(draw(jax.random.split(KEY, runs)))
    counts = (parents[..., None] == np.arange(8)).sum(1)
    assert (counts.sum(1) == 8).all() and not counts[:, weights == 0].any()
    multinomial = 8 * weights * (1 - weights)
    assert np.all(np.abs(counts.mean(0) - 8 * weights) <= 4.5 * np.sqrt(multinomial / runs))
    if (
        scheme == "multinomial"
    ):  # a sample variance has a relative error of at most √(2 / runs) here
        np.testing.assert_allclose(counts.var(0), multinomial, rtol=4.5 * np.sqrt(2 / runs))
    else:
        assert np.all(counts.var(0) <= 0.5 * multinomial)


def test_ten_million_float32_weights():
    n = 10**7
    weights = np.random.default_rng(0).random(n, np.float32) * (np.arange(n) % 7 > 0)
    weights = (weights / weights.sum(dtype=float)).astype(np.float32)
    with jax.enable_x64(False):
        parents = optimised(lambda w: ancestors("systematic", jax.random.key(0), w), weights)
    counts = np.bincount(parents, minlength=n)
    assert len(counts) == n and not counts[weights == 0].any()
    assert (
        np.sum(np.abs(counts - n * weights.astype(float)) >= 1) <= 1
    )  # the last takes the rounding
