import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.staging import stage


def test_new_numbers_and_new_lambdas_reuse_the_program_and_are_not_stale():
    traces = []

    @jax.jit
    def run(function, x):
        traces.append(function)
        return function(x)

    for scale, shift in ((2.0, np.ones(2)), (3.5, np.zeros(2))):
        staged = stage(lambda x, a=scale, b=shift: jax.nn.relu(a * x) + b, 1.0)
        np.testing.assert_array_equal(run(staged, 2.0), scale * 2 + shift)
    assert len(traces) == 1


def test_different_programs_are_told_apart():
    def looped(step):
        return lambda x: jax.lax.fori_loop(0, 3, lambda i, x: x + step, x)

    functions = [jnp.sin, jnp.cos, lambda x: x**2, lambda x: x**3, looped(1.0), looped(2.0)]
    run = jax.jit(lambda function, x: function(x))
    for function in functions:
        np.testing.assert_allclose(run(stage(function, 1.0), 2.0), function(2.0))
