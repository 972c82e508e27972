import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxfilter as jf
from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.staging import stage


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


def with_jvp(factor):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda xs, dots: (same(*xs), factor * dots[0]))
    return same


def with_vjp(factor):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (same(x), None), lambda _, cotangent: (factor * cotangent,))
    return same


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def scaled_slope(factor, x):
    return x


scaled_slope.defjvp(lambda factor, xs, dots: (scaled_slope(factor, *xs), factor * dots[0]))


def walk(transition):
    normal = jf.dist.Normal()
    return jf.StateSpace(
        initial=normal,
        transition=lambda x, v, t: transition(x) + v,
        transition_noise=normal,
        observation=lambda x, t: jf.dist.Normal(x),
    )


@pytest.mark.parametrize("make", [with_jvp, with_vjp, lambda a: functools.partial(scaled_slope, a)])
def test_custom_derivatives_that_differ_are_told_apart_and_equal_ones_are_not(make):
    programs = [stage(make(factor), 1.0) for factor in (1.0, 3.0, 1.0)]
    slope = jax.jit(lambda function: jax.grad(function)(2.0))
    assert list(map(slope, programs)) == [1, 3, 1]
    assert programs[0].program == programs[2].program


def test_rules_that_differ_only_in_their_second_derivative_are_told_apart():
    def outer(factor):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda xs, dots: (square(*xs), 2 * with_jvp(factor)(*xs) * dots[0]))
        return square

    curvature = jax.jit(lambda function: jax.hessian(function)(2.0))
    assert [curvature(stage(outer(factor), 1.0)) for factor in (1.0, 3.0)] == [2, 6]


def test_rules_that_refuse_are_compared_by_their_reasons():
    programs = [stage(functools.partial(without_derivative, reason=x), 1.0) for x in "aba"]
    assert programs[0].program == programs[2].program
    slope = jax.jit(lambda function: jax.grad(function)(2.0))
    assert slope(stage(with_jvp(1.0), 1.0)) == 1
    for program, reason in zip(programs, "aba", strict=True):
        with pytest.raises(TypeError, match=f"^{reason}; to hold it constant"):
            slope(program)


def test_a_batch_that_reads_standard_errors_reuses_its_program():
    def errors(y):
        return jf.fit(jf.Structural(), y).standard_errors

    first, second = (stage(errors, jnp.zeros(20)) for _ in range(2))
    assert first.program == second.program


def test_an_extended_filter_uses_its_own_custom_derivative():
    for factor in (1.0, 3.0):
        result = jf.filter(walk(with_jvp(factor)), [np.nan], jf.Extended())
        assert result.var[0, 0] == pytest.approx(factor**2 + 1)


def test_a_transition_that_solves_an_ode_compiles_once():
    traces = []

    class Counted(jf.Particle):
        def start(self, model, key):
            traces.append(1)
            return super().start(model, key)

    def decaying(rate):
        return walk(lambda x: odeint(lambda x, t: -rate * x, x, jnp.array([0.0, 1.0]))[1])

    values = [
        jf.log_likelihood(decaying(jnp.asarray(rate)), [1.0], Counted(20), key=jax.random.key(0))
        for rate in (0.5, 0.5, 0.5, 2.0)
    ]
    # A number inside the solver is part of the program, so only the last call compiles again.
    assert len(traces) <= 2 and values[0] == values[2] != values[3]
