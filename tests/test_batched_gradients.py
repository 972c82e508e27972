"""The gradient of a loss over a batch. Equal sizes would hide a mix-up of members and rows."""

import jax
import numpy as np
import pytest

import jaxfilter as jf

SIZE = 6
YS = np.random.default_rng(0).normal(size=(SIZE, SIZE))
KEYS = jax.random.split(jax.random.key(0), SIZE)
WEIGHTS = np.arange(1.0, SIZE + 1)


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (jf.filter, jf.Kalman()),
        (jf.filter, jf.Particle(SIZE)),
        pytest.param(jf.smooth, jf.Kalman(), marks=pytest.mark.slow),
        pytest.param(jf.filter, jf.RaoBlackwell(SIZE), marks=pytest.mark.slow),
    ],
)
def test_it_is_the_sum_of_the_members_gradients(verb, method):
    def loss(phi, y, key):
        model = jf.LinearGaussian(
            transition=phi, transition_cov=1, observation=1, observation_cov=1, initial_cov=1
        )
        result = verb(model, y, method, key=key)
        return result.mean[:, 0] @ WEIGHTS + result.log_likelihood

    whole = jax.grad(lambda phi: jax.vmap(loss, (None, 0, 0))(phi, YS, KEYS) @ WEIGHTS**2)
    each = jax.jit(jax.grad(loss))
    members = np.array([each(0.7, y, key) for y, key in zip(YS, KEYS, strict=True)])
    np.testing.assert_allclose(jax.jit(whole)(0.7), members @ WEIGHTS**2, rtol=1e-10)
