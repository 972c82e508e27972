import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxfilter as jf
from tests.regimes.enumeration import A, Y, paths

KEY, RATES = jax.random.key(0), np.array([0.5, 3.0, 8.0])
COUNTS, U = np.array([1, 4, np.nan, 9, 2.0]), np.array([0.3, -1.0, 2.0, 0.1, 1.2])
FIRST = np.array([0.5, 0.0, 0.5])


def matrix(u, xp=jnp):
    """The first regime cannot be left for the last."""
    odds = xp.array([[3.0, 1.0, 0.0], [1.0, 2.0, 1.0], [1.0, 1.0, 4.0]]) * xp.exp(u * xp.arange(3))
    return odds / odds.sum(1, keepdims=True)


DRIVEN = jf.HMM(
    transition=lambda u: matrix(u),
    observation=lambda k, t, u: jf.dist.Poisson(jnp.asarray(RATES)[k] + u**2),
    initial=FIRST,
)


@pytest.mark.parametrize("parallel", [False, True])
def test_with_inputs_and_a_zero_it_equals_enumeration(parallel):
    every, weights = paths(5, np.array([matrix(u, np) for u in U]), FIRST)
    k, method = every[:, 1:], jf.ForwardBackward(parallel=parallel)
    weights = weights * np.nanprod(stats.poisson.pmf(COUNTS, RATES[k] + U**2), 1)
    found = jf.smooth(DRIVEN, COUNTS, method, inputs=U)
    assert_allclose(found.log_likelihood, np.log(weights.sum()), rtol=1e-12)
    assert_allclose(
        found.regimes, np.tensordot(weights, np.eye(3)[k], 1) / weights.sum(), atol=1e-12
    )
    best = k[weights.reshape(3, -1).sum(0).argmax()]
    assert_array_equal(jf.viterbi(DRIVEN, COUNTS, method, inputs=U), best)


def test_a_stream_and_a_forecast_take_their_inputs():
    state = jf.start(DRIVEN)
    for y, u in zip(COUNTS[:2], U, strict=False):
        state, now = jf.step(DRIVEN, state, y, inputs=u)
    every, weights = paths(3, np.array([matrix(u, np) for u in U[:3]]), FIRST)
    rates = RATES[every[:, 1:]] + U[:3] ** 2
    weights *= stats.poisson.pmf(COUNTS[:2], rates[:, :2]).prod(1)
    weights /= weights.sum()
    assert_allclose(now.regimes, weights @ np.eye(3)[every[:, 2]], atol=1e-12)
    ahead = jf.forecast(DRIVEN, state, 1, inputs=U[2:3], quantiles=[0.9])
    assert_allclose(ahead.mean[0], weights @ rates[:, 2], rtol=1e-12)
    below = weights @ stats.poisson.cdf(np.arange(40), rates[:, 2:])
    assert_allclose(ahead.quantile(0.9), np.argmax(below >= 0.9), atol=1e-9)


def normal(transition, means, initial=None):
    def observation(k, t):
        return jf.dist.Normal(jnp.asarray(means)[k])

    return jf.HMM(transition=transition, observation=observation, initial=initial)


def test_a_regime_that_underflows_comes_back():
    """One outlier makes the first regime e⁻¹⁵⁰ times as likely, and it can never be entered."""
    y, absorbing = np.r_[0, 0, 20, np.zeros(9)], np.array([[0.9, 0.1], [0.0, 1.0]])
    every, weights = paths(12, absorbing, np.array([1.0, 0.0]))
    with np.errstate(divide="ignore"):
        logs = np.log(weights) + stats.norm.logpdf(y, 10.0 * every[:, 1:]).sum(1)
    with jax.enable_x64(False):
        model = normal(absorbing, [0.0, 10.0], [1, 0])
        found = jf.filter(model, y)
        (value, slopes) = jax.value_and_grad(jf.log_likelihood, 1)(model, y)
    assert_allclose([found.log_likelihood, value], special.logsumexp(logs), rtol=1e-6)
    assert_allclose(slopes, special.softmax(logs) @ (10.0 * every[:, 1:] - y), atol=1e-4)
    assert found.regimes[2, 1] == 1 and found.regimes[-1, 0] > 0.99


@pytest.mark.parametrize("zeros", [False, True])
def test_a_million_steps_in_float32(zeros):
    """With every row alike the regimes are independent, so the answer is a sum."""
    chances = np.array([0.7, 0.3, 0.0] if zeros else [0.7, 0.2, 0.1])
    rng, means = np.random.default_rng(0), np.array([0.0, 2.0, 5.0])
    y = means[rng.choice(3, 10**6, p=chances)] + rng.normal(size=10**6)
    y[::7] = np.nan
    joint = chances * stats.norm.pdf(y[:, None], means)
    score = jax.value_and_grad(
        lambda *x: jf.log_likelihood(normal(*x), y.astype(np.float32)), (0, 1)
    )
    with jax.enable_x64(False):
        value, slopes = jax.jit(score)(
            jnp.tile(jnp.asarray(chances), (3, 1)), jnp.asarray(means + 0.0)
        )
    assert_allclose(value, np.nansum(np.log(joint.sum(1))), rtol=1e-6)
    right = np.nansum(joint / joint.sum(1, keepdims=True) * (y[:, None] - means), 0)
    assert_allclose(slopes[1], right, atol=0.5)  # a thousandth of its standard deviation
    assert np.isfinite(slopes[0]).all()


@pytest.mark.parametrize(
    ("transition", "shares"),
    [
        (A, [7 / 11, 4 / 11]),
        (np.eye(2), [0.5, 0.5]),
        ([[0.5, 0.5], [0, 1]], [0, 1]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
    ],
)
def test_the_default_start_is_stationary(transition, shares):
    found = jf.filter(normal(np.array(transition, float), [0.0, 1.0]), [np.nan])
    assert_allclose(found.regimes[0], shares, atol=1e-14)


def test_it_simulates_its_chain_and_runs_under_a_particle_filter():
    model = normal(A, [0.0, 3.0])
    drawn = jf.simulate(model, 4000, key=KEY)
    k = np.asarray(drawn.regimes)
    stays = k[1:][k[:-1] == 1]
    assert abs(stays.mean() - 0.65) < 4 * (0.65 * 0.35 / len(stays)) ** 0.5
    assert abs((drawn.observations[:, 0] - 3 * k).std() - 1) < 4 / 8000**0.5
    particles = jf.filter(model, Y, jf.Particle(10_000), key=KEY)
    assert_allclose(
        particles.mean, jf.filter(model, Y).mean, atol=4 * 0.5 / particles.ess.min() ** 0.5
    )


@pytest.mark.slow
def test_em_on_many_sequences_ends_where_the_gradient_does():
    truth = normal(np.array([[0.9, 0.1], [0, 1]]), [0.0, 2.0], [1, 0])
    drawn = jax.vmap(lambda key: jf.simulate(truth, 20, key=key).observations)(
        jax.random.split(KEY, 9)
    )
    data = jf.Sequences([y[: 12 + at] for at, y in enumerate(np.asarray(drawn))])
    start = {"A": jf.probabilities([[0.5, 0.5], [0, 1]]), "means": [-1.0, 1.0]}

    def fitted(**options):
        return jf.fit(lambda p: normal(p["A"], p["means"], [1, 0]), data, start=start, **options)

    fit, plain = fitted(), fitted(optimizer=jf.EM(accelerate=False, finish=False, tolerance=1e-8))
    assert (np.diff(plain.history[: plain.steps]) >= 0).all()
    assert_allclose(plain.log_likelihood, fit.log_likelihood, atol=1e-6, rtol=0)
    assert fit.free_parameters == 3 and fit.params["A"][1, 0] == 0
    assert abs(fit.params["A"][0, 1] - 0.1) < 3 * fit.standard_errors["A"][0, 1]


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (
            [[0.9, 0.2], [0.3, 0.7]],
            r"each row of transition must sum to 1, but transition\[0\] sums to 1.1",
        ),
        (A.T, "transpose it"),
        ([[1.1, -0.1], [0.3, 0.7]], "must hold probabilities"),
        ([[0.5, 0.5]], r"shape \(K, K\)"),
    ],
)
def test_a_wrong_matrix_is_named(transition, message):
    with pytest.raises(ValueError, match=message):
        normal(transition, [0.0, 1.0])


def test_a_wrong_matrix_that_is_traced_sets_the_status():
    found = jax.jit(lambda A: jf.filter(normal(A, [0.0, 1.0]), Y).status)(A.T)
    assert found == jf.Status.INVALID_MODEL
