"""A covariate that is too short must not repeat its last value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf

U = np.array([1.0, 2.0, 3.0, 4.0])


def driven(push):
    return jf.StateSpace(
        initial=jf.dist.Normal(),
        transition=lambda x, v, t: push(jnp.asarray(U), t) + v,
        transition_noise=jf.dist.Normal(),
        observation=lambda x, t: jf.dist.Normal(x),
    )


def in_loop(u, t):
    return lax.fori_loop(0, 2, lambda i, total: total + u[t], 0.0)


READS = {
    "lagged": (lambda u, t: u[t - 1], 5),
    "jitted": (jax.jit(lambda u, t: u[t]), 4),
    "coarser": (lambda u, t: u[t // 3], 12),
    "window": (lambda u, t: u[t + jnp.arange(2)].sum(), 3),
    "branch": (lambda u, t: lax.cond(t > 0, lambda: u[t - 1], lambda: 0.0), 5),
    "loop": (in_loop, 4),
    "while": (lambda u, t: lax.while_loop(lambda x: x < 1, lambda x: x + u[t], 0.0), 4),
    "discarded": (lambda u, t: jnp.where(t < 5, u[t - 1], 0), None),
    "skipped": (lambda u, t: lax.cond(t < 5, lambda: u[t - 1], lambda: 0.0), None),
    "held": (lambda u, t: u[jnp.minimum(t, 3)], None),
    "periodic": (lambda u, t: u[t % 4], None),
}


@pytest.mark.parametrize("name", READS)
def test_the_first_time_step_that_reads_past_the_end_is_found(name):
    push, first = READS[name]
    covered = jax.jit(jax.vmap(driven(push).covers))(jnp.arange(20, dtype=jnp.int32)[:, None])
    np.testing.assert_array_equal(covered, np.arange(20) < (first or 20))


def test_every_verb_reports_it():
    model, method, key = driven(READS["lagged"][0]), jf.Extended(), jax.random.key(0)
    ahead = jf.forecast(model, np.ones(3), 2, method)
    np.testing.assert_allclose(ahead.mean[:, 0], U[2:])
    state = jf.start(model, method)
    for _ in range(5):
        state = jf.step(model, state, 1.0)[0]
    for call in (
        lambda: jf.forecast(model, np.ones(3), 3, method),
        lambda: jf.log_likelihood(model, np.ones(6), method),
        lambda: jf.simulate(model, 6, key=key),
        lambda: jf.step(model, state, 1.0),
    ):
        with pytest.raises(jf.NumericalError, match="past the last row"):
            call()
    assert np.isnan(jax.jit(lambda y: jf.log_likelihood(model, y, method))(np.ones(6)))
