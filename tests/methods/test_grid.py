"""The grid method against the Kalman filter, a change of variable and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import dist
from tests.reference import (
    assert_close,
    assert_within_error,
    nile,
    optimised,
    random_model,
    reference_table,
)

KEY = jax.random.key(0)
Y = np.array([np.nan, 0.3, -1.0, np.nan, 2.0, 1.5, 0.2, -0.7])


def walk(noise, noise_var):
    return jf.StateSpace(
        initial=dist.Normal(0.0, 1.0),
        transition=lambda x, v, t: x + v,
        transition_noise=noise,
        observation=lambda x, t: dist.Normal(x, noise_var**0.5),
    )


@pytest.mark.parametrize(
    ("model", "log_likelihood", "means"),
    [
        (walk(dist.Normal(0.0, 0.014**0.5), 1.048), -594.150, [-0.079, 1.549, -1.084, -0.185]),
        (walk(dist.Cauchy(0.0, 3.53e-5**0.5), 1.045), -589.80, [-0.028, 1.458, -0.947, -0.083]),
    ],
)
def test_kitagawas_trend(model, log_likelihood, means):
    result = jf.smooth(model, reference_table("tsss/PfilterSample.csv").iloc[:, -1], jf.Grid(1000))
    assert abs(result.log_likelihood - log_likelihood) < 0.02
    np.testing.assert_allclose(result.mean[49::100, 0], means, atol=0.01)


def test_kitagawas_nonlinear_model():
    table = reference_table("tsss/NLmodel.csv")
    model, grid = jf.examples.nonlinear_growth(), jf.Grid(600, (-30, 30))
    result = optimised(lambda y: jf.smooth(model, y, grid), table["y"].to_numpy())
    assert abs(result.log_likelihood + 277.77) < 0.02
    assert abs(np.sqrt(np.mean((result.mean[:, 0] - table["x"].to_numpy()) ** 2)) - 2.19) < 0.01


@pytest.mark.slow
def test_every_verb_matches_kalman():
    """Cells of width h add about h²/12 to a variance, which is under 1e-3 of these."""
    model, grid = random_model(0, 1, 2, 10), jf.Grid(800)
    y = np.column_stack([Y, Y[::-1]])
    for verb in (jf.filter, jf.smooth, lambda *a, **k: jf.forecast(*a[:2], 2, *a[2:], **k)):
        ours, exact = verb(model, y, grid, quantiles=[0.1]), verb(model, y, quantiles=[0.1])
        for field in ("mean", "cov", "quantiles", "log_likelihood"):
            assert_close(getattr(ours, field), getattr(exact, field), 1e-3)
    paths, exact = jf.sample(model, y, 2000, grid, key=KEY), jf.smooth(model, y, quantiles=[0.1])
    assert_within_error(paths, exact.mean)
    assert_within_error((paths - exact.mean) ** 2, exact.var)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_a_diffuse_walk_in_any_units(unit):
    params = {"trend_var": 1469.2 * unit**2, "noise_var": 15098.5 * unit**2}
    model, y = jf.Structural(trend=1).build(params), nile() * unit
    ours = jf.smooth(model, y, jf.Grid(1000))
    assert abs(ours.log_likelihood + 99 * np.log(unit) + 633.4646) < 1e-3
    assert_close(ours.mean, jf.smooth(model, y).mean, 1e-4)


def test_noise_that_is_not_additive_and_its_gradient():
    """A geometric walk seen through its logarithm is the linear model in disguise."""

    def geometric(step):
        return jf.StateSpace(
            initial=dist.Transformed(dist.Normal(0.0, 0.2), jnp.exp, jnp.log),
            transition=lambda x, v, t: x * jnp.exp(step * v),
            transition_noise=dist.Normal(),
            observation=lambda x, t: dist.Normal(jnp.log(x), 0.3),
        )

    def linear(step):
        return jf.LinearGaussian(
            transition=1,
            transition_cov=step**2,
            observation=1,
            observation_cov=0.09,
            initial_cov=0.04,
        )

    def scored(build, method):
        return jax.jit(jax.value_and_grad(lambda s: jf.log_likelihood(build(s), Y / 4, method)))(
            0.2
        )

    np.testing.assert_allclose(
        scored(geometric, jf.Grid(300, (0.1, 5))), scored(linear, None), 2e-3
    )


def test_doubts_are_reported():
    model = walk(dist.Normal(0.0, 0.3), 1.0)
    assert jf.filter(model, Y, jf.Grid(200, (-6, 6))).status == jf.Status.OK
    for y, bounds, message in [
        (Y, (-1, 1), "outside the grid"),
        (Y, (-600, 600), "narrower than a cell"),
        (np.where(np.arange(8) == 4, 100, Y), (-6, 6), "outside the grid"),
    ]:
        with pytest.warns(jf.ConvergenceWarning, match=message):
            assert np.isfinite(jf.filter(model, y, jf.Grid(200, bounds)).log_likelihood)
    with pytest.raises(ValueError, match="scalar state"):
        jf.filter(random_model(0, 2, 1), Y, jf.Grid(10))
    with pytest.raises(ValueError, match="needs bounds"):
        jf.start(model, jf.Grid(10))


@pytest.mark.slow
def test_a_cauchy_trend_puts_the_niles_drop_in_1899():
    family = jf.Structural(trend=1, trend_noise=dist.Cauchy())
    fit = jf.fit(family, nile(), jf.Grid(300))
    level = fit.components()["trend"].mean
    assert fit.converged and fit.log_likelihood > -633.4646
    assert level[27] - level[28] > 0.5 * (level[20] - level[35]) > 100


@pytest.mark.slow
def test_volatility_of_the_pound():
    returns = 100 * np.diff(np.log(reference_table("sv/xrates_hrs1994.csv")["USXUK"]))
    start = {"phi": jf.bounded(0.9, -1, 1), "sigma": jf.positive(0.3), "beta": jf.positive(1.0)}
    fit = jf.fit(
        lambda params: jf.examples.stochastic_volatility(**params),
        returns - returns.mean(),
        jf.Grid(150, (-5, 5)),
        start=start,
    )
    # Kim, Shephard and Chib's posterior means.
    for name, published in {"phi": 0.978, "sigma": 0.158, "beta": 0.647}.items():
        assert abs(fit.params[name] - published) < fit.standard_errors[name] < 0.1


def level(**changes):
    parts = {"transition": 1, "transition_cov": 1, "observation": 1, "observation_cov": 1}
    return jf.LinearGaussian(**parts | {"initial_cov": 1} | changes)


def test_a_walk_whose_first_step_comes_from_far_away():
    model, y = level(transition_cov=9, observation_cov=0.01), 5 + np.nan_to_num(Y) / 10
    assert_close(jf.log_likelihood(model, y, jf.Grid(1000)), jf.log_likelihood(model, y), 1e-3)
    with pytest.warns(jf.ConvergenceWarning, match="narrower than a cell"):
        jf.log_likelihood(level(transition_cov=1e-6), y, jf.Grid(1000))


def test_a_regressor_of_zero_leaves_the_state_diffuse():
    model = level(observation=(np.arange(8) > 2) * 2.0, diffuse=True)
    assert_close(jf.log_likelihood(model, Y, jf.Grid(500)), jf.log_likelihood(model, Y), 1e-3)


def test_a_threshold_is_not_taken_for_a_random_walk():
    def switching(move):
        parts = {"initial": dist.Normal(), "transition_noise": dist.Normal(0.0, 0.5)}
        return jf.StateSpace(**parts, transition=move, observation=lambda x, t: dist.Normal(x, 1.0))

    sharp = switching(lambda x, v, t: x - jnp.sign(x) + v)
    smooth = switching(lambda x, v, t: x - jnp.tanh(1e9 * x) + v)
    grid = jf.Grid(100, (-6, 6))
    assert_close(jf.log_likelihood(sharp, Y, grid), jf.log_likelihood(smooth, Y, grid))


def test_heavy_tails_outside_the_grid_count_in_the_quantiles_of_a_stream():
    model = jf.LinearNonGaussian(level(initial_cov=1e-2), transition_noise=dist.Cauchy())
    result = jf.filter(model, [np.nan], jf.Grid(2000, (-10, 10)), quantiles=[0.01, 0.9])
    assert result.quantile(0.01) == -np.inf
    assert_close(result.quantile(0.9), [[np.tan(0.4 * np.pi)]], 2e-3)
    state, _ = jax.jit(jf.step)(model, jf.start(model, jf.Grid(200, (-10, 10))), 0.3)
    assert state.status == jf.Status.OK
