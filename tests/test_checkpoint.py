import jax
import numpy as np
import pytest

import jaxfilter as jf


@pytest.mark.parametrize("method", [jf.Particle(200), jf.Kalman()], ids=["particle", "kalman"])
def test_the_same_gradient_in_less_memory(method):
    def compiled(checkpoint):
        def score(gain):
            model = jf.LinearGaussian(
                transition=0.9, transition_cov=1, observation=gain, observation_cov=1, initial_cov=1
            )
            return jf.log_likelihood(model, y, method, key=jax.random.key(0), checkpoint=checkpoint)

        return jax.jit(jax.grad(score)).lower(0.7).compile()

    y = np.random.default_rng(0).normal(size=2507)
    plain, lean = compiled(False), compiled(True)
    np.testing.assert_allclose(lean(0.7), plain(0.7), rtol=1e-9)
    assert (
        lean.memory_analysis().temp_size_in_bytes < plain.memory_analysis().temp_size_in_bytes / 5
    )
