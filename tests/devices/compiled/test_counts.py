"""Kernels for each time step on the A100, in float32. `ARGS="-rP"` prints the table."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests.devices.compiled.compilers import PLATFORM, counted, optimised

pytestmark = pytest.mark.skipif(PLATFORM != "cuda", reason="only a GPU's launches are counted")
SERIES, STEPS = 1024, 512
GROWTH = jf.examples.nonlinear_growth()


def shapes(*sizes):
    return [jax.ShapeDtypeStruct(size, np.float32) for size in sizes]


def linear(states):
    """Every array is traced, and each series has its own variances."""
    shared = shapes((states, states), (states, 2), (1, states), (states, states))
    return *shared, *shapes((SERIES, 3), (SERIES, STEPS))


def model(F, G, H, P, variances):
    noises = {"transition_cov": jnp.diag(variances[:2]), "observation_cov": variances[2]}
    return jf.LinearGaussian(transition=F, noise_loading=G, observation=H, initial_cov=P, **noises)


def ours(verb):
    return lambda *arrays: verb(model(*arrays[:-1]), arrays[-1])


def theirs(verb):
    def call(F, G, H, P, variances, y):
        from dynamax.linear_gaussian_ssm import inference

        Q, R = (G * variances[:2]) @ G.T, variances[2:, None]
        params = inference.make_lgssm_params(jnp.zeros(len(F)), P, F, Q, H, R)
        if verb is jf.smooth:
            return inference.lgssm_smoother(params, y[:, None])
        return inference.lgssm_filter(params, y[:, None]).marginal_loglik

    return call


def batched(function, gradient=False):
    return jax.vmap(jax.value_and_grad(function, 4) if gradient else function, (*[None] * 4, 0, 0))


def our_extended(y):
    return jf.filter(GROWTH, y, jf.Extended())


def their_extended(y):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    one, times = jnp.eye(1), jnp.arange(STEPS, dtype=float)[:, None]
    functions = lambda x, t: GROWTH.transition(x, 0.0, t[0]), lambda x, t: x**2 / 20
    params = ParamsNLGSSM(jnp.zeros(1), one, functions[0], one, functions[1], 10 * one)
    return extended_kalman_filter(params, y[:, None], times)


def particles(y):
    return jf.filter(GROWTH, y, jf.Particle(80_000), key=jax.random.key(0))


def pair(verb, states, gradient=False):
    return *(batched(side(verb), gradient) for side in (ours, theirs)), linear(states)


# Ours, dynamax's, their arguments, and the most kernels that ours may launch. The longer side of a
# branch is for long gaps, and the smoother's is not held to it.
ROWS = {
    "likelihood": (*pair(jf.log_likelihood, 2), 1),
    "gradient": (*pair(jf.log_likelihood, 2, True), 4),
    "smoother": (*pair(jf.smooth, 2), 4),
    "13 states": (*pair(jf.log_likelihood, 13, True), 40),
    "extended": (jax.vmap(our_extended), jax.vmap(their_extended), shapes((SERIES, STEPS)), 1),
    "particle": (particles, None, shapes((STEPS,)), 25),
}


@pytest.fixture(autouse=True)
def single():
    with jax.enable_x64(False):
        yield


# Each of the others takes over a minute to compile.
SAMPLE = "likelihood", "extended", "particle"


@pytest.mark.parametrize("name", ROWS if os.environ.get("ALL") else SAMPLE)
def test_launches(name):
    function, peer, arguments, most = ROWS[name]
    text = optimised(function, *arguments)
    found, usual = counted(text, STEPS), counted(text, STEPS, side=min)
    print(name, found.kernels / STEPS, "shorter sides:", usual.kernels / STEPS, found)
    assert (
        usual if name == "smoother" else found
    ).kernels <= most * STEPS and not found.waits_in_loops
    if peer and os.environ.get("ALL"):
        pytest.importorskip("dynamax")
        other = counted(optimised(peer, *arguments), STEPS)
        print("dynamax", other.kernels / STEPS, other)
        assert found.kernels < other.kernels


def test_a_fit_waits_once_for_each_step_of_its_search():
    text = optimised(lambda y: jf.fit(jf.Structural(), y).params, *shapes((24,)))
    # Its loops over the starts, and over the steps from each, have no known length.
    assert [counted(text, turns).waits for turns in (1, 10)] == [1 * 2, 10 * 11]


def test_the_count_sees_a_branch_in_a_loop():
    def step(x, y):
        return jax.lax.cond(y > 0, jnp.sort, jnp.cumsum, x), None

    text = optimised(lambda x, ys: jax.lax.scan(step, x, ys)[0], *shapes((100,), (STEPS,)))
    found = counted(text)
    assert found.waits_in_loops == STEPS and found.kernels >= 2 * STEPS
