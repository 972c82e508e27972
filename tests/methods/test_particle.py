"""Particle methods against the Kalman filter and the grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import dist
from tests.reference import assert_close, assert_within_error, random_model

KEY = jax.random.key(0)
ROWS = 10


def runs(function, count=40):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def walk(step=1.0, noise=1.0, **changes):
    parts = {
        "initial": dist.Normal(0.0, 1.0),
        "transition": lambda x, v, t: 0.8 * x + v,
        "transition_noise": dist.Normal(0.0, step),
        "observation": lambda x, t: dist.Normal(x, noise),
    }
    return jf.StateSpace(**parts | changes)


def linear_walk(step=1.0, noise=1.0):
    return jf.LinearGaussian(
        transition=0.8,
        transition_cov=step**2,
        observation=1,
        observation_cov=noise**2,
        initial_cov=1,
    )


Y = np.array([0.3, -1.0, np.nan, 2.0, 1.5, 0.2, -0.7, np.nan, 1.0, 0.4])


@functools.cache
def problem(kind):
    if kind == "nonlinear":
        model, method = jf.examples.nonlinear_growth(state_var=10.0), jf.Grid(500, (-40, 40))
    else:
        full = {"noise_loading": None, "transition_cov": [[1, 0.3], [0.3, 0.5]]}
        model, method = random_model(0, 2, 2, ROWS + 2).replace(**full), jf.Kalman()
        model = model.replace(observation_cov=model.observation_cov + 2 * np.eye(2))
    y = np.array(jf.simulate(model, ROWS, key=KEY).observations)
    y[0], y[4, 0] = np.nan, np.nan
    return model, y, jf.smooth(model, y, method)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("smoother", ["fixed_lag", "paths", "two_filter", "backward"])
@pytest.mark.slow
def test_smoothers_converge_to_the_exact_one(smoother, kind):
    model, y, exact = problem(kind)

    def means(n):
        method = jf.Particle(n, smoother=smoother, lag=ROWS - 2)
        return runs(lambda key: jf.smooth(model, y, method, key=key).mean, 24)

    few, many = means(40), means(640)
    assert_within_error(many, exact.mean)
    # Sixteen times the particles should cut the error fourfold.
    assert np.std((many - exact.mean) / exact.std) < np.std((few - exact.mean) / exact.std) / 2


def test_fixed_lag_is_the_path_smoother_of_the_rows_so_far():
    lagged = jf.smooth(walk(), Y, jf.Particle(100, lag=3), key=KEY, quantiles=[0.2])
    paths = jf.smooth(walk(), Y[:7], jf.Particle(100, smoother="paths"), key=KEY, quantiles=[0.2])
    assert_close(lagged.mean[3], paths.mean[3])
    assert_close(lagged.quantile(0.2)[3], paths.quantile(0.2)[3])


@pytest.mark.slow
def test_filter_quantiles_forecast_and_samples_match_kalman():
    model, y, smoothed = problem("linear")
    method = jf.Particle(4000, smoother="backward")

    def answers(key, method=method):
        filtered = jf.filter(model, y, method, key=key, quantiles=[0.1])
        ahead = jf.forecast(model, y, 2, method, key=key, quantiles=[0.9])
        return (
            filtered.mean,
            filtered.cov,
            filtered.quantiles,
            ahead.mean,
            ahead.cov,
            ahead.quantiles,
        )

    for ours, exact in zip(runs(answers, 24), answers(None, None), strict=True):
        assert_within_error(ours, exact)
    paths = runs(lambda key: jf.sample(model, y, 100, method, key=key), 24)
    assert_within_error(paths.mean(1), smoothed.mean)
    assert_within_error(((paths - smoothed.mean) ** 2).mean(1), smoothed.var)


def optimal(x, y, t):
    return dist.Normal((0.8 * x + y) / 2, 0.5**0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"ess_threshold": 1, "resampling": "multinomial"},
        {"ess_threshold": 0.5, "resampling": "residual"},
        {"ess_threshold": 0},
        {"proposal": optimal, "resampling": "stratified"},
    ],
)
def test_the_likelihood_is_unbiased_however_often_it_resamples(options):
    method = jf.Particle(32, **options)
    estimates = runs(lambda key: jf.log_likelihood(walk(), Y, method, key=key), 4000)
    assert_within_error(np.exp(estimates - jf.log_likelihood(linear_walk(), Y)), 1, errors=4)


class OwnNormal:
    """Not a pytree, and with only the two methods that a distribution needs."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def sample(self, key, shape):
        return self.loc + self.scale * jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc, self.scale)


def own_walk(step, noise):
    return walk(transition_noise=OwnNormal(0, step), observation=lambda x, t: OwnNormal(x, noise))


def mixed_walk(step, noise):
    return walk(noise=noise, transition_noise=dist.Mixture([0.5, 0.5], [dist.Normal(0, step)] * 2))


@pytest.mark.parametrize("build", [walk, own_walk, mixed_walk])
def test_the_gradient_matches_the_kalman_score(build):
    scales, method = np.array([0.5, 0.8]), jf.Particle(2000, ess_threshold=1)
    score = jax.jit(jax.grad(lambda s: jf.log_likelihood(linear_walk(*s), Y)))(scales)
    gradient = jax.grad(lambda s, key: jf.log_likelihood(build(*s), Y, method, key=key))
    assert_within_error(runs(lambda key: gradient(scales, key)), score, errors=4)


@pytest.mark.slow
def test_fit_lands_within_a_standard_error_of_the_exact_one():
    y = jf.simulate(linear_walk(), 60, key=KEY).observations
    start = {"step": jf.positive(2.0), "noise": jf.fixed(1.0)}
    exact = jf.fit(lambda p: linear_walk(**p), y, start=start)
    fit = jf.fit(lambda p: walk(**p), y, jf.Particle(500), start=start, key=KEY)
    assert fit.converged
    assert abs(fit.params["step"] - exact.params["step"]) < exact.standard_errors["step"]
    assert 0.5 < fit.standard_errors["step"] / exact.standard_errors["step"] < 2


def test_one_key_gives_one_result_by_scan_and_by_stream():
    model, method = walk(), jf.Particle(100)
    result, state = jf.filter(model, Y, method, key=KEY), jf.start(model, method, key=KEY)
    np.testing.assert_array_equal(jf.filter(walk(), Y, method, key=KEY).mean, result.mean)
    assert jf.filter(model, Y, method, key=jax.random.key(1)).mean[0] != result.mean[0]
    for t, row in enumerate(Y):
        state, estimate = jf.step(model, state, row)
        assert_close(estimate.mean, result.mean[t])
        assert_close(estimate.ess, result.ess[t])
    nothing = jf.filter(model, np.full(ROWS, np.nan), method, key=KEY)
    assert nothing.log_likelihood == 0 and np.allclose(nothing.ess, 100)


def test_an_outlier_is_finite_and_warns():
    with pytest.warns(jf.ConvergenceWarning, match="particles"):
        result = jf.filter(
            walk(), np.where(np.arange(ROWS) == 3, 100, Y), jf.Particle(100), key=KEY
        )
    assert np.isfinite(result.log_likelihood) and np.isfinite(result.cov).all()


def test_an_impossible_observation_gives_minus_infinity_and_a_status():
    def within_one(x, t):
        return dist.Transformed(
            dist.Normal(), lambda w: x + jnp.tanh(w), lambda y: jnp.arctanh(y - x)
        )

    model, method = walk(observation=within_one), jf.Particle(100)
    ys = np.array([[0.0, 50, 0], [0, 0.5, 0]])
    result = jax.vmap(lambda y: jf.filter(model, y, method, key=KEY))(ys)
    assert result.status.tolist() == [jf.Status.IMPOSSIBLE_OBSERVATION, jf.Status.OK]
    assert result.log_likelihood[0] == -np.inf and np.isfinite(result.mean).all()


def test_a_structural_model_with_a_prior():
    family = jf.Structural(trend=1, initial_mean=0.5, initial_cov=2.0)
    model = family.build({"trend_var": 1.0, "noise_var": 1.0})
    by_hand = jf.LinearGaussian(
        transition=1,
        transition_cov=1,
        observation=1,
        observation_cov=1,
        initial_mean=0.5,
        initial_cov=2,
    )
    found, expected = (jf.filter(one, Y, jf.Particle(10), key=KEY) for one in (model, by_hand))
    np.testing.assert_allclose(found.mean, expected.mean)


def test_smoothers_that_need_a_density_refuse_without_one():
    trend = jf.Structural(trend=2).build({"trend_var": 1.0, "noise_var": 1.0})
    with pytest.raises(ValueError, match="proper prior"):
        jf.filter(trend, Y, jf.Particle(10), key=KEY)
    trend = trend.replace(diffuse=False, initial_cov=np.eye(2))
    with pytest.raises(ValueError, match="Use smoother='fixed_lag'"):
        jf.smooth(trend, Y, jf.Particle(10, smoother="two_filter"), key=KEY)
    with pytest.raises(jf.NumericalError, match="invertibly"):
        folded = walk(transition=lambda x, v, t: x + v**2 - 1)
        jf.smooth(folded, Y, jf.Particle(100, smoother="backward"), key=KEY)


def test_a_million_particles_need_memory_for_one_row_only():
    run = jax.jit(lambda y: jf.filter(walk(), y, jf.Particle(10**6), key=KEY))
    assert run.lower(np.zeros(500)).compile().memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.filter(walk(), Y), "method is missing"),
        (lambda: jf.filter(walk(), Y, jf.Particle(10)), "needs one random key"),
        (lambda: jf.filter(walk(), Y, jf.Kalman()), "needs a jf.LinearGaussian"),
        (lambda: jf.Particle(10, resampling="sistematic"), "Did you mean 'systematic'"),
        (lambda: jf.Particle(10, ess_threshold=50), "from 0"),
        (lambda: walk(initial="normal"), "initial must be a distribution"),
        (
            lambda: jf.simulate(walk(observation=lambda x, t: x), 3, key=KEY),
            "must be a distribution",
        ),
        (
            lambda: jf.simulate(walk(transition=lambda x, v, t: x[None]), 3, key=KEY),
            "shape of initial",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_models_that_would_give_a_wrong_number_are_refused():
    u, method = jnp.arange(5.0), jf.Particle(100)
    with pytest.raises(ValueError, match="have 5 rows"):
        jf.forecast(walk(transition=lambda x, v, t: u[t] + v), Y[:4], 2, method, key=KEY)
    assert walk(transition=lambda x, v, t: u[t % 5] + v).specialised().rows is None
    with pytest.raises(TypeError, match=r"jnp\.asarray"):
        jf.filter(walk(transition=lambda x, v, t: Y[t] + v), Y, method, key=KEY)
    with pytest.raises(jf.NumericalError, match="invertibly"):
        folded = walk(transition=lambda x, v, t: x + jnp.abs(v))
        jf.log_likelihood(folded, Y, jf.Particle(100, proposal=optimal), key=KEY)
    with pytest.raises(jf.NumericalError, match="NaN"):
        jf.log_likelihood(walk(observation=lambda x, t: dist.Poisson(x)), [0.0], method, key=KEY)
