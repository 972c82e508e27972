import jax
import numpy as np
import pytest

import jaxfilter as jf

Y = np.random.default_rng(0).normal(size=16 * 627)


@pytest.mark.parametrize(
    "method",
    [jf.Particle(50), pytest.param(jf.Kalman(), marks=pytest.mark.slow)],
    ids=["particle", "kalman"],
)
def test_the_same_gradient_in_memory_that_grows_slower_than_length(method):
    def compiled(y, checkpoint):
        def score(gain):
            model = jf.LinearGaussian(
                transition=0.9, transition_cov=1, observation=gain, observation_cov=1, initial_cov=1
            )
            return jf.log_likelihood(model, y, method, key=jax.random.key(0), checkpoint=checkpoint)

        program = jax.jit(jax.grad(score)).lower(0.7).compile()
        return program, program.memory_analysis().temp_size_in_bytes

    (plain, plain_bytes), (lean, lean_bytes) = compiled(Y, False), compiled(Y, True)
    np.testing.assert_allclose(lean(0.7), plain(0.7), rtol=1e-9)
    assert lean_bytes < plain_bytes / 5
    # A sixteenth of the rows should need a quarter of the memory.
    assert lean_bytes < 8 * compiled(Y[:627], True)[1]
