import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf
from experiments.examples import tracker
from tests.reference import random_data, random_model, reference_table
from tests.regimes.enumeration import A, Y, by_loop, switching

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "method", [jf.IMM(), jf.Kim(), jf.RaoBlackwell(2, 2)], ids=["IMM", "Kim", "RB"]
)
def test_with_one_regime_it_is_the_kalman_smoother(method):
    model, y = random_model(0, 3, 2), random_data(0, 7, 2)
    found = jf.smooth(jf.Switching([model], [[1.0]]), y, method, key=KEY)
    right = jf.smooth(model, y)
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-9, atol=1e-12)


def test_imm_over_general_models_equals_a_plain_loop():
    linear = switching(0.8)
    parts = linear.models[0], linear.models[1].as_state_space(float)
    found = jf.smooth(
        jf.Switching(parts, linear.transition, linear.initial), Y, jf.IMM(jf.Unscented())
    )
    right = by_loop(0.8, Y, before=True)
    assert_allclose(found.log_likelihood, right["log_likelihood"], rtol=1e-10)
    for ours, name in (
        (found.regimes[:, 1], "regime"),
        (found.mean[:, 0], "mean"),
        (found.var[:, 0], "var"),
    ):
        assert_allclose(ours, right[name], rtol=1e-9)


def test_a_regime_that_is_never_visited_changes_nothing():
    """One model takes inputs, and the other would explode."""
    u, y = np.linspace(-1, 1, 300), np.sin(np.arange(300.0))
    y[40:60] = np.nan

    def level(q, F=1.0, **more):
        return jf.LinearGaussian(
            transition=F, transition_cov=q, observation=1, observation_cov=1, initial_cov=1, **more
        )

    def pair(q):
        driven = level(q, transition_offset=lambda u: u)
        model = jf.Switching([driven, level(q, 1.5)], jnp.array([[1, 0 * q], [0.5, 0.5]]))
        return jnp.array([jf.log_likelihood(x, y, inputs=u) for x in (model, driven)])

    with jax.enable_x64(False):
        values, slopes = jax.jit(lambda q: jax.jvp(pair, (q,), (1.0,)))(0.5)
    assert_allclose(values[0], values[1], rtol=1e-5)
    assert_allclose(slopes[0], slopes[1], rtol=1e-4)


def test_kims_likelihood():
    y = 100 * np.diff(np.log(reference_table("econ/kim1994_gnp.csv").iloc[:, -1]))[:151]
    models = [
        jf.LinearGaussian(
            transition=[[1.260842, -0.353435], [1, 0]],
            transition_cov=np.diag([0.801414**2, 0]),
            observation=[1, -1],
            observation_cov=0,
            observation_offset=drift,
            initial_cov="stationary",
        )
        for drift in (-1.291663, 0.945767)
    ]
    model = jf.Switching(models, [[0.442799, 0.557201], [0.049738, 0.950262]])
    assert_allclose(jf.log_likelihood(model, y, jf.Kim(burn_in=22)), -178.915776, atol=1e-5, rtol=0)


def test_each_regime_simulates_its_own_model():
    drawn = jf.simulate(switching(0.8), 6000, key=KEY)
    x, k = np.asarray(drawn.states)[:, 0], np.asarray(drawn.regimes)
    pushes = (x[1:] - np.array([0.8, 0.2])[k[1:]] * x[:-1]) / np.sqrt([0.3, 1.5])[k[1:]]
    errors = (drawn.observations[:, 0] - x - k) / np.sqrt([0.5, 0.8])[k]
    assert_allclose([pushes.var(), errors.var()], 1, atol=4 * (2 / 6000) ** 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jf.Switching([m], A), "2 regimes, but the model has 1"),
        (lambda m: jf.Switching([m, random_model(0, 3, 1)], A), "one state_size"),
        (lambda m: jf.filter(jf.Switching([m, m.replace(diffuse=True)], A), Y), "proper prior"),
        (lambda m: jf.filter(jf.Switching([m, m], A), Y, jf.Extended()), "jf.IMM, jf.Kim or"),
        (lambda m: jf.filter(jf.Switching([m, m], A), Y, inputs=Y), "no function of the model"),
        (lambda m: jf.filter(m, Y, jf.IMM()), "needs a jf.Switching"),
        (lambda m: jf.IMM(jf.Particle(9)), "method must be"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(switching(0.8).models[0])


@pytest.mark.slow
def test_imm_follows_a_manoeuvre_better_than_either_model():
    errors = tracker.manoeuvre(seed=0)[0]
    assert errors["IMM"] < 0.9 * min(errors["Steady"], errors["Agile"])
