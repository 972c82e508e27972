"""The Kalman verbs against a dense joint Gaussian, statsmodels and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxfilter as jf
from jaxfilter.gaussian import backward
from tests.reference import Joint, assert_close, assert_matches_joint, random_data, random_model

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("d", "n", "rows", "correlated"),
    [
        (1, 1, None, False),
        pytest.param(3, 2, 14, True, marks=pytest.mark.slow),
        (2, 3, 14, False),
        pytest.param(6, 5, 14, True, marks=pytest.mark.slow),
    ],
)
def test_matches_the_joint_gaussian(d, n, rows, correlated):
    for seed in range(3):
        model = random_model(seed, d, n, rows, correlated=correlated)
        assert_matches_joint(model, random_data(seed, 11, n), steps=3)


@pytest.mark.parametrize(
    ("diffuse", "square_root"),
    [
        ([True, False, True], False),
        pytest.param([True, False, True], True, marks=pytest.mark.slow),
        pytest.param([True] * 5, False, marks=pytest.mark.slow),
    ],
)
def test_diffuse_start_is_the_limit_of_a_wide_prior(diffuse, square_root):
    for seed in range(2):
        model = random_model(seed, len(diffuse), 2, 9, diffuse)
        y = random_data(seed, 8, 2)
        assert_matches_joint(model, y, jf.Kalman(square_root=square_root), steps=1)


@pytest.mark.parametrize("diffuse", [False, True])
def test_matches_statsmodels(diffuse):
    model = random_model(1, 3, 2, diffuse=diffuse, correlated=not diffuse)
    # With |det F| = 1, a diffuse x₀ and statsmodels' diffuse x₁ have the same likelihood.
    model = model.replace(transition=model.transition / np.cbrt(np.linalg.det(model.transition)))
    y = random_data(1, 60, 2)
    F, G, Q = model.transition, model.noise_loading, model.transition_cov
    peer = KalmanSmoother(2, 3, 2, tolerance=0)
    peer.bind(y.copy())
    peer["transition"], peer["selection"], peer["state_cov"] = F, G, Q
    peer["design"], peer["obs_cov"] = model.observation, model.observation_cov
    peer["state_intercept"] = model.transition_offset
    peer["obs_intercept"] = model.observation_offset
    if diffuse:
        peer.initialize_diffuse()
    else:
        mean = F @ model.initial_mean + model.transition_offset
        peer.initialize_known(mean, F @ model.initial_cov @ F.T + G @ Q @ G.T)
    theirs, filtered, smoothed = peer.smooth(), jf.filter(model, y), jf.smooth(model, y)
    known = theirs.nobs_diffuse
    assert_close(filtered.log_likelihood, theirs.llf)
    assert_close(filtered.mean[known:], theirs.filtered_state.T[known:])
    assert_close(filtered.cov[known:], theirs.filtered_state_cov.T[known:])
    assert_close(smoothed.mean, theirs.smoothed_state.T)
    assert_close(smoothed.cov, theirs.smoothed_state_cov.T)


def assert_gradient_matches_differences(function, arrays, seed=0, step=1e-6, rtol=1e-6):
    """Check each array's gradient along a random direction."""
    rng, value = np.random.default_rng(seed), jax.jit(function)
    gradient = jax.jit(jax.grad(function))(arrays)
    for name, array in arrays.items():
        direction = rng.normal(size=np.shape(array))
        if name.endswith("cov"):
            direction = direction + direction.swapaxes(-1, -2)
        up, down = (value(arrays | {name: array + s * direction}) for s in (step, -step))
        np.testing.assert_allclose(
            np.sum(gradient[name] * direction), (up - down) / (2 * step), rtol, 1e-7, err_msg=name
        )


VARIANCES = "transition_cov", "transition_offset", "observation_offset", "initial_mean"
DYNAMICS = "transition", "noise_loading"
MATRICES = *DYNAMICS, "observation", "observation_cov"


@pytest.mark.parametrize(
    ("d", "rows", "diffuse", "method", "more"),
    [
        (2, None, None, jf.Kalman(), DYNAMICS),
        (2, 14, [True, False], jf.Kalman(concentrate=True), ()),
        (3, None, [True, False, False], jf.Kalman(concentrate=True), DYNAMICS),
        (5, 14, [True, True, False, True, False], jf.Kalman(), DYNAMICS),
        (3, None, [True, False, True], jf.Kalman(square_root=True), DYNAMICS),
    ],
)
def test_score_from_the_smoother_matches_differences(d, rows, diffuse, method, more):
    model = random_model(2, d, 2, rows, diffuse, correlated=False)

    def log_likelihood(arrays):
        arrays = dict(arrays)
        y, noise = arrays.pop("y"), arrays.pop("noise")
        changed = model.replace(observation_cov=[[noise[0], 0], [0, noise[1]]], **arrays)
        return jf.log_likelihood(changed, y, method)

    arrays = {name: getattr(model, name) for name in (*VARIANCES, *more, "initial_cov")}
    arrays |= {"y": random_data(2, 12, 2), "noise": np.array([0.5, 2.0])}
    assert_gradient_matches_differences(log_likelihood, arrays)


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        ("log_likelihood", jf.Kalman(burn_in=2, concentrate=True)),
        pytest.param("smooth", jf.Kalman(), marks=pytest.mark.slow),
        pytest.param("smooth", jf.Kalman(square_root=True), marks=pytest.mark.slow),
    ],
)
def test_gradient_reaches_every_array(verb, method):
    model = random_model(3, 3, 2, 10, [True, False, False])

    def summary(arrays):
        arrays = dict(arrays)
        y = arrays.pop("y")
        result = getattr(jf, verb)(model.replace(**arrays), y, method)
        return result if verb == "log_likelihood" else jnp.sin(result.mean).sum() + result.cov.sum()

    arrays = {name: getattr(model, name) for name in (*VARIANCES, *MATRICES, "initial_cov")}
    assert_gradient_matches_differences(summary, arrays | {"y": random_data(3, 10, 2)})


@pytest.mark.slow
def test_gradient_is_right_where_a_reading_has_no_noise_of_its_own():
    """R = 0 and one noise for two series: the second reading sees only the prior's factor."""
    model = random_model(4, 2, 2, diffuse=[True, False]).replace(observation_cov=np.zeros((2, 2)))
    y = np.array([[0.3, -1.0], [np.nan, 0.5], [1.5, np.nan]])

    def summary(arrays):
        result = jf.smooth(model.replace(**arrays), y)
        return jnp.sin(result.mean).sum() + result.cov.sum() + result.log_likelihood

    names = "transition", "observation", "noise_loading", "initial_cov", "transition_cov"
    assert_gradient_matches_differences(summary, {name: getattr(model, name) for name in names})


def test_gradient_of_a_model_includes_entries_that_are_zero():
    model = random_model(5, 2, 1).replace(transition=[[1.0, 1.0], [0.0, 1.0]])
    y, nudge = random_data(5, 9, 1), np.array([[0, 0], [1e-6, 0]])
    gradient = jax.grad(jf.log_likelihood)(model, y).transition[1, 0]
    up, down = (
        Joint(model.replace(transition=model.transition + s), 9).solve(y)["log_likelihood"]
        for s in (nudge, -nudge)
    )
    np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_second_derivative_matches_differences():
    model, y = random_model(6, 2, 1, diffuse=[True, False]), random_data(6, 15, 1)

    def log_likelihood(noise):
        return jf.log_likelihood(
            model.replace(observation_cov=noise, transition=noise * model.transition), y
        )

    slope = jax.jit(jax.grad(log_likelihood))
    expected = (slope(1 + 1e-6) - slope(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.hessian(log_likelihood)(1.0), expected, rtol=1e-6)


@pytest.mark.slow
def test_stream_scan_and_vmap_agree():
    model = random_model(0, 3, 2, 9, [True, False, True])
    ys = np.stack([random_data(seed, 8, 2) for seed in range(3)])
    ys[1, :4] = np.nan  # this member's diffuse phase ends later than the others'
    for verb in (jf.filter, jf.smooth):
        together = jax.vmap(verb, (None, 0))(model, ys)
        for member, y in enumerate(ys):
            assert_close(together.mean[member], verb(model, y).mean)
            assert_close(together.cov[member], verb(model, y).cov)
    state, scanned = jf.start(model), jf.filter(model, ys[1])
    for t, row in enumerate(ys[1]):
        state, estimate = jf.step(model, state, row)
        assert_close(estimate.mean, scanned.mean[t])
        assert_close(estimate.cov, scanned.cov[t])
    assert_close(state.log_likelihood, scanned.log_likelihood)
    state, _ = jf.step(model, state, ys[0, 0])
    with pytest.raises(jf.NumericalError, match="past the last row"):
        jf.step(model, state, ys[0, 0])


def test_burn_in_conditions_on_the_first_rows():
    model, y = random_model(0, 2, 1), random_data(0, 12, 1)
    totals = [total for *_, total in Joint(model, 12).condition(y)]
    method = jf.Kalman(burn_in=4)
    assert_close(jf.log_likelihood(model, y, method), totals[-1] - totals[3])
    assert_close(jf.filter(model, y, method).log_likelihood, totals[-1] - totals[3])


def test_concentrated_scale_maximises_the_likelihood():
    model, y = random_model(0, 2, 1, diffuse=[True, False]), random_data(0, 12, 1)
    method = jf.Kalman(concentrate=True)
    result = jf.smooth(model, y, method)

    def scaled(scale):
        names = "transition_cov", "observation_cov", "initial_cov"
        changed = model.replace(**{name: getattr(model, name) * float(scale) for name in names})
        return Joint(changed, 12).solve(y)

    best = scaled(result.scale)
    assert_close(result.cov, best["smooth"][1])
    assert_close(jf.log_likelihood(model, y, method), best["log_likelihood"])
    for factor in (0.999, 1.001):
        assert scaled(result.scale * factor)["log_likelihood"] < best["log_likelihood"]


def test_samples_have_the_joint_posterior():
    model, y, n = random_model(0, 2, 2, 6, [True, False]), random_data(0, 6, 2), 40_000
    mean, cov = Joint(model, 6).solve(y)["path"]
    paths = np.asarray(jf.sample(model, y, n, key=KEY)).reshape(n, -1)
    var = np.diag(cov)
    assert np.all(np.abs(paths.mean(0) - mean) < 4.5 * np.sqrt(var / n))
    assert np.all(np.abs(np.cov(paths.T) - cov) < 4.5 * np.sqrt((np.outer(var, var) + cov**2) / n))


def test_simulations_have_the_joint_prior():
    model, n = random_model(0, 2, 2, 4), 40_000
    joint, runs = Joint(model, 4), jax.vmap(lambda key: jf.simulate(model, 4, key=key))
    draws = runs(jax.random.split(KEY, n))
    flat = np.hstack([draws.states.reshape(n, -1), draws.observations.reshape(n, -1)])
    var = np.diag(joint.cov)
    assert np.all(np.abs(flat.mean(0) - joint.mean) < 4.5 * np.sqrt(var / n))
    error = np.sqrt((np.outer(var, var) + joint.cov**2) / n)
    assert np.all(np.abs(np.cov(flat.T) - joint.cov) < 4.5 * error)


def test_readout_save_and_quantiles():
    model, y = random_model(0, 5, 1, diffuse=True), random_data(0, 12, 1)
    W = np.random.default_rng(0).normal(size=(12, 2, 5))
    means, covs = Joint(model, 12).solve(y)["smooth"]
    result = jf.smooth(model, y, readout=W, save="var", quantiles=[0.1])
    mean, var = np.einsum("tkd,td->tk", W, means), np.einsum("tkd,tde,tke->tk", W, covs, W)
    assert result.cov is None
    assert_close(result.mean, mean)
    assert_close(result.var, var)
    assert_close(result.quantiles[..., 0], mean - 1.2815515655446004 * np.sqrt(var))
    assert_close(result.interval(0.95)[1], mean + 1.959963984540054 * np.sqrt(var))


@pytest.mark.slow
def test_recomputing_in_blocks_changes_nothing(retraced):
    retraced.setattr(backward, "_RECORD_BYTES", 1)
    model, y = random_model(0, 2, 1, 23, diffuse=True), random_data(0, 23, 1)
    y[:6] = np.nan
    means, covs = Joint(model, 23).solve(y)["smooth"]
    result = jf.smooth(model, y)
    assert_close(result.mean, means)
    assert_close(result.cov, covs)
