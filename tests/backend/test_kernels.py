"""Loops compiled as one kernel."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter.backend import blocks, calls, compat, kernels

A = np.array([[0.5, 0.2], [-0.1, 0.9]])
XS = np.random.default_rng(0).normal(size=(3, 7, 2))


def loop(A, xs):
    def step(state, x):
        return jnp.tanh(A @ state + x), (state, A.sum())

    return lax.scan(step, jnp.zeros(2), xs)


def as_kernel(A, xs):
    return kernels.as_one_kernel(loop, A, xs)


def assert_same(transform, *arguments):
    found, expected = (jax.jit(transform(f))(*arguments) for f in (as_kernel, loop))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-15)


def test_values_batches_and_gradients_are_those_of_the_plain_loop():
    assert_same(lambda f: f, A, XS[0])
    assert_same(lambda f: jax.vmap(f, (None, 0)), A, XS)
    assert_same(lambda f: jax.grad(lambda A: jax.vmap(f, (None, 0))(A, XS)[1][0].sum()), A)


def test_a_filter_and_its_gradient_are_kernels():
    def count(transform):
        jax.clear_caches()
        score = transform(lambda A: jf.filter(model(A), XS[0], jf.Extended()).log_likelihood)
        return jax.jit(score).lower(A).as_text().count("xla_cpu_small_call")

    def model(A):
        ones = {name: np.eye(2) for name in ("transition_cov", "observation", "observation_cov")}
        return jf.LinearGaussian(transition=A, initial_cov=np.eye(2), **ones)

    assert 0 < count(lambda f: f) < count(jax.grad)


@pytest.mark.parametrize(
    ("size", "branches", "alone"), [(2, False, False), (8, False, True), (8, True, False)]
)
def test_after_jaxlib_0_10_a_wide_step_without_a_branch_is_a_kernel_too(size, branches, alone):
    xs = np.random.default_rng(size).normal(size=(5, size, size)) / size

    def step(state, x):
        new = x @ state + x
        return lax.cond(x[0, 0] > 0, jnp.negative, jnp.abs, new) if branches else new, state

    def products(xs):
        return lax.scan(step, xs[0], xs)

    lowered = jax.jit(lambda xs: kernels.as_one_kernel(products, xs)).lower(xs)
    assert lowered.as_text().count("xla_cpu_small_call") == 1 + (alone and not kernels.OLD_JAXLIB)
    for a, b in zip(lowered.compile()(xs), products(xs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [6, 7, 8])
def test_blocks_give_the_results_of_the_scan(length, reverse):
    xs = np.random.default_rng(length).normal(size=(length, 2))

    def sums(A, xs):
        def step(state, x):
            return A @ state + x, (state, x[0] > 0)

        return lax.scan(step, xs[0], xs, reverse=reverse)

    eqn = jax.make_jaxpr(sums)(A, xs).eqns[-1]
    settings = {"length": length, "reverse": reverse, "counts": calls.scan_counts(eqn), "rows": 3}
    found = blocks.scan(A, xs[0], xs, jaxpr=eqn.params["jaxpr"], call=compat.call, **settings)
    for a, b in zip(found, jax.tree.leaves(sums(A, xs)), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_after_jaxlib_0_10_a_long_loop_is_taken_in_blocks():
    xs = np.random.default_rng(0).normal(size=(20_001, 2))
    marks = jax.jit(as_kernel).lower(A, xs).as_text().count("xla_cpu_small_call")
    assert marks == (1 if kernels.OLD_JAXLIB else 2)
    assert_same(lambda f: f, A, xs)
    assert_same(lambda f: jax.grad(lambda A: (f(A, xs)[1][0] ** 2).sum()), A)


def test_an_argument_may_lose_its_use():
    assert_same(lambda f: lambda A, xs: f(A, xs)[1][1], A, XS[0])
    assert_same(lambda f: lambda xs: f(A, 0 * xs)[0], XS[0])


@pytest.mark.parametrize(("size", "columns"), [(16, 16), (21, 21), (48, 1)])
def test_long_sums_are_taken_in_pieces(size, columns):
    rng = np.random.default_rng(size)
    B, xs = rng.normal(size=(size, size)) / size, rng.normal(size=(3, size, columns))

    def products(B, xs):
        return lax.scan(lambda state, x: (B @ state + x, (state * x).sum(0)), xs[0], xs)

    assert kernels.is_small(jax.make_jaxpr(products)(B, xs).jaxpr)
    found = jax.jit(lambda *arrays: kernels.as_one_kernel(products, *arrays))(B, xs)
    for a, b in zip(found, products(B, xs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-13)


def test_only_small_arithmetic_is_let_in():
    def is_small(function, size):
        return kernels.is_small(jax.make_jaxpr(function)(np.eye(size)).jaxpr)

    assert is_small(lambda x: x @ x, 4)
    assert not is_small(lambda x: x @ x, 40)
    assert not is_small(jnp.linalg.cholesky, 4)
    assert not is_small(jnp.sort, 4)


SCRIPT = """
import numpy as np, jaxfilter as jf
model = jf.Structural(trend=1).build({"trend_var": 1.0, "noise_var": 1.0})
print(*jf.smooth(model, np.array([0.0, 3.0], np.float32)).mean[:, 0])
"""


def test_with_no_xla_flags():
    environment = os.environ | {"XLA_FLAGS": ""}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    np.testing.assert_allclose(list(map(float, printed.split())), [1, 2], rtol=1e-5)
