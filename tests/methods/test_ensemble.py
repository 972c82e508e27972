"""The ensemble filter against Kalman's equations, and against published errors on Lorenz-96."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from tests.reference import assert_close, assert_within_error

KEY, RING = jax.random.key(0), np.arange(40)


def still(states, outputs):
    """A model whose step changes nothing, so that the update can be read from the members."""
    rng = np.random.default_rng(0)
    H, R = rng.normal(size=(outputs, states)), rng.uniform(0.5, 2, outputs)
    model = jf.StateSpace(
        initial=jf.dist.Normal(np.zeros(states)),
        transition=lambda x, t: x,
        observation=lambda x, t: jf.dist.Normal(H @ x, R**0.5),
    )
    return model, H, R, np.append(np.nan, rng.normal(size=outputs - 1))


@pytest.mark.parametrize(
    ("outputs", "update", "local"),
    [
        (3, "deterministic", False),
        (9, "transform", False),
        (9, "denkf", False),
        (9, "deterministic", True),
    ],
)
def test_an_update_is_kalmans_for_the_members_covariance(outputs, update, local):
    model, H, R, y = still(7, outputs)
    taper = jf.GaspariCohn((np.arange(7), np.arange(outputs)), 2.5) if local else None
    first = jf.start(model, jf.Ensemble(6, 1.1, update, taper), key=KEY)
    second, now = jf.step(model, first, y)
    xs, H, R, y = np.asarray(first.belief.states[:, 0]), H[1:], R[1:], y[1:]
    m, P = xs.mean(0), 1.1**2 * np.cov(xs.T)
    for state in range(7):
        z = np.abs(np.arange(1, outputs) - state) / 1.25 * local
        inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
        outer = (
            z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z + 1e-300)
        )
        noise = R / np.select([z <= 1, z < 2], [inner, outer], 1e-30)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(noise))
        half = np.eye(7) - gain @ H / 2
        after = half @ P @ half.T if update == "denkf" else P - gain @ H @ P
        assert_close(now.mean[state], (m + gain @ (y - H @ m))[state])
        assert_close(now.var[state], after[state, state])
    assert now.cov is None
    assert_close(
        second.log_likelihood, stats.multivariate_normal(H @ m, H @ P @ H.T + np.diag(R)).logpdf(y)
    )


@pytest.mark.slow
def test_perturbed_observations_converge_to_kalman():
    F, R = np.array([[0.9, 0.2], [0.0, 0.7]]), np.array([[1, 0.4], [0.4, 2]])
    eye, y = np.eye(2), np.random.default_rng(0).normal(size=(8, 2))
    model = jf.LinearGaussian(
        transition=F, transition_cov=eye, observation=F.T, observation_cov=R, initial_cov=eye
    )
    y[2, 0], method = np.nan, jf.Ensemble(3000, update="perturbed")
    runs = jax.jit(jax.vmap(lambda key: jf.smooth(model, y, method, key=key)))(
        jax.random.split(KEY, 30)
    )
    for name in ("mean", "cov", "log_likelihood"):
        assert_within_error(getattr(runs, name), getattr(jf.smooth(model, y), name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "published"),
    [
        (jf.Ensemble(40, 1.06, "perturbed"), 0.22),
        (jf.Ensemble(40, 1.01, "denkf"), 0.18),
        (jf.Ensemble(7, 1.04, "transform", jf.GaspariCohn((RING, RING), 14.6, period=40)), 0.22),
    ],
)
def test_lorenz96_errors_are_those_published(method, published):
    with jax.enable_x64(False):
        model = jf.examples.lorenz96()
        truth = jf.simulate(model, 2400, key=KEY)
        found = jf.filter(model, truth.observations, method, key=jax.random.key(1), save="mean")
    errors = np.sqrt(np.mean((found.mean - truth.states)[400:] ** 2, 1)).reshape(20, -1).mean(1)
    assert abs(errors.mean() - published) < 0.005 + 3 * errors.std(ddof=1) / 20**0.5


def test_a_table_of_distances_gives_the_same_taper_as_coordinates():
    gaps = np.abs(RING[:, None] - RING[::3])
    tapers = (
        jf.GaspariCohn(np.minimum(gaps, 40 - gaps), 6),
        jf.GaspariCohn((RING, RING[::3]), 6, period=40),
    )
    tables = np.zeros((2, 40, 14))
    for table, taper in zip(tables, tapers, strict=True):
        np.put_along_axis(table, taper.neighbours, taper.weights, 1)
    assert_close(*tables)


@pytest.mark.slow
def test_ten_thousand_states_need_little_memory():
    ring = np.arange(10_000)
    method = jf.Ensemble(40, 1.02, localization=jf.GaspariCohn((ring, ring), 8, period=10_000))
    program = jax.jit(lambda y: jf.filter(jf.examples.lorenz96(10_000), y, method, key=KEY))
    plan = program.lower(np.zeros((5, 10_000), np.float32)).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 10_000**2


def test_float32_says_when_the_prior_is_too_wide():
    model = jf.StateSpace(
        initial=jf.dist.Normal(0.0, 1e3),
        transition=lambda x, t: x,
        observation=lambda x, t: jf.dist.Normal(x + np.zeros(2)),
    )
    with pytest.raises(jf.NumericalError, match="rounding"):
        jf.filter(model, np.zeros((1, 2), np.float32), jf.Ensemble(5), key=KEY)
