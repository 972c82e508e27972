"""A batch in lanes against JAX's own `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter.backend.batching import abreast, if_any, in_turn, vectorised
from jaxfilter.core import loops

RNG = np.random.default_rng(0)


def loop(A, B, xs):
    def step(P, x, t):
        P = jnp.tanh(A @ P @ B.T) + jnp.outer(x, x) / (1 + t)
        P = if_any(x[0] > 2, lambda: jnp.where(x[0] > 2, P / 2, P), lambda: P)
        return P.at[0].add(lax.dynamic_index_in_dim(x, t % 2, keepdims=False)), jnp.sort(P[0])

    last, rows = loops.scan(step, A, loops.PerStep(xs), len(xs))
    return jnp.concatenate([last, rows]).sum(0), A.sum()


def arrays(members, size):
    return [
        RNG.normal(size=shape) / 2
        for shape in ((size, size), (members, size, size), (members, 5, size))
    ]


def assert_same(transform, *arguments, way=vectorised):
    found, expected = (jax.jit(transform(f))(*arguments) for f in (partial(way, loop), loop))
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12)


def batched(f):
    return jax.vmap(f, (None, 0, 0))


def total(f):
    return lambda *arguments: jnp.sin(f(*arguments)[0]).sum()


# Groups that overlap, products that are written out, and members that run in turn.
@pytest.mark.parametrize(("members", "size"), [(250, 2), (20, 9), (3, 33)])
def test_values(members, size):
    assert_same(batched, *arrays(members, size))


# Sums so large that they are written out, and members too wide to run side by side.
@pytest.mark.parametrize(("members", "size"), [(300, 4), (3, 33)])
def test_values_in_one_group(members, size):
    assert_same(batched, *arrays(members, size), way=abreast)


def test_members_in_turn():
    assert_same(lambda f: jax.grad(total(batched(f)), (0, 1)), *arrays(3, 2), way=in_turn)


def test_checking_a_batch_of_models_makes_no_batched_lapack_call():
    """Two of them at once can deadlock."""

    def value(cov):
        covs = dict.fromkeys(("transition_cov", "observation_cov", "initial_cov"), cov)
        model = jf.LinearGaussian(transition=np.eye(40) / 2, observation=np.eye(40), **covs)
        return model.is_valid()

    covs = np.stack([np.eye(40) + 1, np.eye(40) - 0.1, np.eye(40)])
    check = jax.jit(jax.vmap(value))
    calls = [line for line in check.lower(covs).as_text().splitlines() if "@lapack" in line]
    assert calls and not any("3x40x40" in line for line in calls)
    np.testing.assert_array_equal(check(covs), [True, False, True])


def test_derivatives_on_either_side_and_batches_of_batches():
    A, B, xs = arrays(5, 2)
    assert_same(lambda f: jax.grad(total(batched(f)), (0, 1, 2)), A, B, xs)
    assert_same(lambda f: batched(jax.hessian(total(f))), A, B, xs)
    assert_same(lambda f: jax.vmap(batched(f), (0, None, None)), B[:3], B, xs)


def test_the_batch_axis_comes_last_on_a_cpu_alone():
    traced = jax.jit(batched(partial(vectorised, loop))).trace(*arrays(7, 2))
    assert "2x2x7xf64" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "2x2x7xf64" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_operations_that_jax_expands_late_work_in_a_users_functions():
    """`interp` calls one. This table is a straight line."""

    def score(slope, y, is_table):
        def transition(x, v, t):
            knots = np.array([-50.0, 0.0, 50.0])
            return v + (jnp.interp(x, knots, slope * knots) if is_table else slope * x)

        model = jf.StateSpace(
            initial=jf.dist.Normal(),
            transition=transition,
            transition_noise=jf.dist.Normal(),
            observation=lambda x, t: jf.dist.Normal(x, 1.0),
        )
        return jf.log_likelihood(model, y, jf.Extended())

    ys = np.random.default_rng(0).normal(size=(5, 6))
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(partial(score, is_table=flag))))(np.full(5, 0.5), ys)
        for flag in (True, False)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    np.testing.assert_allclose(score(0.5, ys[0], True), expected[0][0], rtol=1e-10)
