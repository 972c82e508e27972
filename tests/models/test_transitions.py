"""Transitions as distributions and simulators, states with structure, and their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxfilter as jf
from jaxfilter.dist import Bernoulli, Categorical, Gamma, Normal
from tests.reference import assert_close, assert_within_error, optimised

KEY, KEYS = jax.random.key(0), jax.random.split(jax.random.key(0), 24)
Y = np.array([0.1, 1.2, 0.8, np.nan, -0.3, 0.2, 1.1, -0.1])
IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4], np.float32)


def forward(p):
    """The log-likelihood of a chain that starts at 0, and flips with probability p."""
    masses = jnp.array([1.0, 0.0])
    for y in Y:
        masses = (1 - p) * masses + p * masses[::-1]
        masses *= 1 if np.isnan(y) else stats.norm.pdf(y, [0, 1], 0.5)
    return jnp.log(masses.sum())


def chain(form, p):
    def flipped(x, v, t):
        return jnp.where(norm.cdf(v) < p, 1 - x, x)

    by_noise = {"initial": Normal(0.0, 0.0), "transition": flipped, "transition_noise": Normal()}
    parts = {
        "noise": by_noise,
        "density": by_noise
        | {"transition_log_prob": lambda new, x, t: jnp.log(jnp.where(new == x, 1 - p, p))},
        "law": {
            "initial": 0,
            "transition": lambda k, t: Categorical(jnp.array([[1 - p, p], [p, 1 - p]])[k]),
        },
        "simulator": {
            "initial": 0,
            "transition": jf.Simulator(lambda key, k, t: k ^ Bernoulli(p).sample(key)),
        },
    }
    return jf.StateSpace(**parts[form], observation=lambda x, t: Normal(x, 0.5))


@pytest.mark.parametrize("form", ["density", "law"])
def test_the_gradient_of_a_discrete_step_comes_from_its_density(form):
    def score(p, key):
        return jf.log_likelihood(chain(form, p), Y, jf.Particle(1000), key=key)

    runs = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(0.3, KEYS)
    for found, expected in zip(runs, jax.value_and_grad(forward)(0.3), strict=True):
        assert_within_error(found, expected)


@pytest.mark.parametrize("form", ["noise", "simulator"])
def test_without_a_density_it_is_refused(form):
    with pytest.raises(TypeError, match="discrete draw"):
        jf.fit(lambda p: chain(form, p["p"]), Y, jf.Particle(50), start={"p": 0.3}, key=KEY)


@pytest.mark.slow
def test_a_fit_does_not_converge_in_a_threshold():
    def build(p):
        return jf.StateSpace(
            initial=Normal(),
            transition=lambda x, t: Normal(jnp.where(x > p["threshold"], 1.0, 0.0)),
            observation=lambda x, t: Normal(x),
        )

    with pytest.raises(jf.NumericalError, match="only by jumps"):
        jf.fit(build, Y, jf.Extended(), start={"threshold": 0.5})


def test_a_pytree_state_gives_results_like_itself():
    model = jf.StateSpace(
        initial={"level": Normal(np.zeros(2)), "clock": 0.0},
        transition=lambda x, t: {"level": Normal(0.5 * x["level"]), "clock": x["clock"] + 1},
        observation=lambda x, t: Normal(x["level"].sum()),
    )
    arrays = {"transition_cov": np.eye(2), "observation": [1, 1], "initial_cov": np.eye(2)}
    expected = jf.filter(
        jf.LinearGaussian(transition=0.5 * np.eye(2), observation_cov=1, **arrays), Y
    )
    found = jf.filter(model, Y, jf.Extended(), quantiles=[0.9])
    assert_close(found.mean["level"], expected.mean)
    assert_close(found.quantile(0.9)["level"], expected.quantile(0.9))
    assert_close(found.interval()[0]["level"], expected.interval()[0])
    clock = jf.simulate(model, 8, key=KEY).states["clock"]
    assert clock.tolist() == found.mean["clock"].tolist() == [*range(1, 9)]


def test_a_law_that_is_not_normal_is_linearised_by_its_moments():
    seen = {"initial": Normal(5.0), "observation": lambda x, t: Normal(x)}
    laws = lambda x, t: Gamma(4 * x, 4.0), lambda x, t: Normal(x, x**0.5 / 2)
    gamma, normal = (
        jf.filter(jf.StateSpace(transition=f, **seen), Y + 5, jf.Extended()) for f in laws
    )
    assert_close(gamma.cov, normal.cov)


def test_an_integer_that_float32_cannot_hold_is_a_failure():
    model = jf.StateSpace(
        initial=2**24, transition=lambda x, t: x + 1, observation=lambda x, t: Normal(x)
    )
    with pytest.raises(jf.NumericalError, match="float64"):
        jf.log_likelihood(model, np.zeros(2, np.float32), jf.Particle(4), key=KEY)


@pytest.mark.slow
def test_the_boarding_school_matches_pomp():
    def score(key, **params):
        return jf.log_likelihood(
            jf.examples.boarding_school(**params), IN_BED, jf.Particle(20_000), key=key
        )

    with jax.enable_x64(False):
        runs = optimised(jax.vmap(score), KEYS[:4])
        assert abs(jax.nn.logsumexp(runs) - np.log(4) + 74) < 3 * 0.7
        jax.eval_shape(jax.grad(lambda rho: score(KEY, rho=rho)), 0.9)  # which no draw depends on
        with pytest.raises(TypeError, match="discrete draw"):
            jax.grad(lambda beta: score(KEY, beta=beta))(3.0)


def test_mistakes_are_named():
    seen = {"initial": Normal(), "observation": lambda x, t: Normal(x)}
    with pytest.raises(TypeError, match="needs a transition_noise"):
        jf.StateSpace(transition=lambda x, v, t: x + v, **seen)
    with pytest.raises(ValueError, match="must keep the form"):
        jf.simulate(jf.StateSpace(transition=lambda x, t: {"x": x}, **seen), 2, key=KEY)
    assert jf.simulate(chain("law", 0.3), 2, key=KEY).states.dtype.kind == "i"
    for method in (jf.Extended(), jf.Ensemble(9), jf.Grid(9)):
        with pytest.raises(ValueError, match="holds integers"):
            jf.filter(chain("law", 0.3), Y, method, key=KEY)
    simulated = jf.StateSpace(transition=jf.Simulator(lambda key, x, t: x), **seen)
    for method, message in [(jf.Extended(), "no moments"), (jf.Grid(9), "transition density")]:
        with pytest.raises(ValueError, match=message):
            jf.filter(simulated, Y, method)


@pytest.mark.slow
def test_the_gradient_through_a_threshold_on_the_state():
    def score(mean, key):
        model = jf.StateSpace(
            initial=Normal(mean),
            transition=lambda x, t: Normal(jnp.where(x > 0, 2.0, 0.0)),
            observation=lambda x, t: Normal(x),
        )
        return jf.log_likelihood(model, [2.0], jf.Particle(1000), key=key)

    def exact(mean):
        return jnp.log(norm.cdf(mean) + norm.cdf(-mean) * np.exp(-1))

    runs = jax.jit(jax.vmap(jax.grad(score), (None, 0)))(0.3, KEYS)
    assert_within_error(runs, jax.grad(exact)(0.3))


def test_a_weighted_choice_refuses_a_gradient_in_its_chances():
    """Here p also acts smoothly, so its gradient would look plausible."""

    def score(p, slope):
        def move(key, x, t):
            return p * slope * x + jax.random.choice(key, jnp.arange(2.0), p=jnp.stack([p, 1 - p]))

        model = jf.StateSpace(
            initial=Normal(), transition=jf.Simulator(move), observation=lambda x, t: Normal(x)
        )
        return jf.log_likelihood(model, Y, jf.Particle(10), key=KEY)

    jax.eval_shape(jax.grad(lambda slope: score(0.3, slope)), 0.5)
    with pytest.raises(TypeError, match="discrete draw"):
        jax.eval_shape(jax.grad(lambda p: score(p, 0.5)), 0.3)
