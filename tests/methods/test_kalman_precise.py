"""Several outputs with very little noise, which mix the states, in float32."""

import functools

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import Joint

ROWS = 5
# What the manual promises of a variance.
SHARE = 5e-3
# As users compile. Unoptimised, Joseph's form keeps fewer digits.
compiled = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})


def problem(series, noise):
    H = np.random.default_rng(0).normal(size=(series, 2))
    model = jf.LinearGaussian(
        transition=[[0.9, 0.2], [0, 0.5]],
        transition_cov=[[1, 0.5], [0.5, 1]],
        observation=H,
        observation_cov=noise * np.eye(series),
        initial_cov=np.eye(2),
    )
    y = np.zeros((ROWS, series), np.float32)  # which float32 holds exactly
    return model, y, Joint(model, ROWS, exact=True).solve(np.float64(y))


def variances(answer, verb):
    return np.einsum("tii->ti", answer[verb][1])


@pytest.mark.parametrize("verb", ["filter", pytest.param("smooth", marks=pytest.mark.slow)])
def test_a_plain_call_keeps_its_digits(verb):
    model, y, answer = problem(3, 1e-8)
    found = getattr(jf, verb)(model, y)
    np.testing.assert_allclose(found.var, variances(answer, verb), rtol=SHARE)
    assert found.log_likelihood == pytest.approx(answer["log_likelihood"], abs=SHARE * y.size)


@pytest.mark.slow
def test_a_traced_likelihood_is_right_or_nan():
    run = compiled(jf.log_likelihood)
    assert np.isnan(run(*problem(3, 1e-7)[:2]))
    model, y, answer = problem(3, 1e-4)
    assert run(model, y) == pytest.approx(answer["log_likelihood"], abs=SHARE * y.size)


@pytest.mark.slow
@pytest.mark.parametrize("series", [2, 6])
def test_a_traced_smoother_keeps_its_digits(series):
    model, y, answer = problem(series, 1e-7)
    found = compiled(jf.smooth)(model, y)
    assert found.status == jf.Status.OK
    np.testing.assert_allclose(found.var, variances(answer, "smooth"), rtol=SHARE)


@pytest.mark.slow
def test_collapsed_outputs_need_no_square_root():
    model, y, answer = problem(6, 1e-7)
    found = compiled(jf.smooth)(model, y, jf.Kalman(square_root=False))
    assert found.status == jf.Status.OK
    np.testing.assert_allclose(found.var, variances(answer, "smooth"), rtol=1e-4)
    assert compiled(jf.log_likelihood)(model, y) == pytest.approx(
        answer["log_likelihood"], abs=1e-3
    )
