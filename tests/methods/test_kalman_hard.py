"""Inputs that break other Kalman filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import jaxfilter as jf
from tests.reference import Joint, assert_close, assert_matches_joint, nile, random_data

KEY = jax.random.key(0)
PAIR = jf.LinearGaussian(
    transition=[[0.9, 0.3], [0.0, 1.0]],
    transition_cov=np.eye(2),
    observation=[[1.0, 0.5], [0.3, 1.0]],
    observation_cov=np.eye(2),
    initial_mean=[1.0, -1.0],
    initial_cov=np.eye(2),
)


def level(q, r):
    return jf.Structural(trend=1).build({"trend_var": q, "noise_var": r})


@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0), (1e8, 0), (1e-100, 0), (1, 1e6)])
def test_results_follow_the_units(unit, shift):
    y = nile()
    for verb in (jf.filter, jf.smooth):
        plain = verb(level(1469.2, 15098.5), y)
        moved = verb(level(1469.2 * unit**2, 15098.5 * unit**2), y * unit + shift)
        assert_close((moved.mean - shift) / unit, plain.mean, 1e-11)
        assert_close(moved.var / unit**2, plain.var, 1e-11)
        assert_close(moved.log_likelihood + 99 * np.log(unit), -633.4646, 1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"observation_cov": np.zeros((2, 2))},
        {"transition_cov": np.diag([1.0, 0]), "initial_cov": np.diag([1.0, 0])},
        {"initial_cov": 1e14 * np.eye(2)},
    ],
)
@pytest.mark.slow
def test_singular_and_huge_covariances(changes):
    model, y = PAIR.replace(**changes), random_data(0, 10, 2)
    answer = Joint(model, 10, exact=True).solve(y)
    for verb in ("filter", "smooth"):
        result, (means, covs) = getattr(jf, verb)(model, y), answer[verb]
        assert_close(result.mean, means)
        assert_close(result.cov, covs)
        assert_close(result.log_likelihood, answer["log_likelihood"])
    spread = np.abs(jf.sample(model, y, 50, key=KEY) - result.mean)
    assert np.all(spread <= 6 * result.std + 1e-7)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(_gradient(model, y)))


_gradient = jax.jit(jax.grad(jf.log_likelihood))


@pytest.mark.slow
def test_noiseless_ar3_for_ten_thousand_rows():
    phi = np.array([0.5, -0.3, 0.2])

    def build(q):
        return jf.LinearGaussian(
            transition=np.vstack([phi, np.eye(2, 3)]),
            noise_loading=[1.0, 0, 0],
            transition_cov=q,
            observation=[1.0, 0, 0],
            observation_cov=0.0,
            initial_cov="stationary",
        )

    model = build(1.0)
    y = np.asarray(jf.simulate(model, 10_000, key=KEY).observations[:, 0])
    cov = solve_discrete_lyapunov(model.transition, np.diag([1.0, 0, 0]))
    squares = np.sum(np.convolve(y, [1, *-phi], "valid") ** 2) + y[:3] @ np.linalg.solve(cov, y[:3])
    expected = -(10_000 * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + squares) / 2
    smoothed = jf.smooth(model, y)
    assert_close(smoothed.log_likelihood, expected, 1e-11)
    assert_close(smoothed.mean[2:, 2], y[:-2])
    assert 0 <= smoothed.var[2:].min() <= smoothed.var[2:].max() < 1e-14
    assert_close(jf.sample(model, y, 2, key=KEY)[1, :, 0], y)
    slope = jax.jit(jax.grad(lambda q: jf.log_likelihood(build(q), y)))(1.0)
    assert_close(slope, (squares - 10_000) / 2)


@pytest.mark.parametrize(
    ("dtype", "rtol"), [pytest.param(np.float64, 1e-12, marks=pytest.mark.slow), (np.float32, 1e-4)]
)
def test_wide_prior_and_tiny_noise_keep_definiteness(dtype, rtol):
    params = {"trend_var": 1e-4, "seasonal_var": 1e-4, "noise_var": 1e-6}
    model = jf.Structural(trend=2, seasonal=7).build(params)
    model = model.replace(diffuse=False, initial_cov=1e6 * np.eye(8))
    y = np.sin(np.arange(20) * 2 * np.pi / 7) + 0.01 * random_data(0, 20, 1, 0)[:, 0]
    answer = Joint(model, 20, exact=True).solve(y)
    for verb, square_root in [("filter", False), ("smooth", False), ("smooth", True)]:
        result = getattr(jf, verb)(model, y.astype(dtype), jf.Kalman(square_root=square_root))
        assert result.cov.dtype == dtype
        np.testing.assert_allclose(result.var, np.einsum("tii->ti", answer[verb][1]), rtol)
        np.testing.assert_array_equal(result.cov, result.cov.mT)


@pytest.mark.slow
def test_a_regressor_that_is_zero_for_forty_rows():
    x = np.where(np.arange(45) < 40, 0, 1.0 + np.arange(45) % 3)
    model = jf.Structural(trend=1, regressors=x).build({"trend_var": 0.1, "noise_var": 1.0})
    y = random_data(0, 45, 1, missing=0)
    answer = Joint(model, 45).solve(y)
    filtered = jf.filter(model, y)
    assert np.isinf(filtered.var[:40, 1]).all() and np.isfinite(filtered.var[40:]).all()
    assert_close(filtered.cov, answer["filter"][1])
    assert_close(filtered.log_likelihood, answer["log_likelihood"])
    assert_close(jf.smooth(model, y).mean, answer["smooth"][0])
    y[40:] = np.nan
    never = jf.smooth(model, y)
    assert np.isinf(never.var[:, 1]).all() and np.isfinite(never.var[:, 0]).all()


@pytest.mark.parametrize("gap", [np.s_[3, 1], np.s_[:5], np.s_[4:34], np.s_[:]])
def test_missing_values(gap):
    y = random_data(0, 40, 2, missing=0)
    y[gap] = np.nan
    assert_matches_joint(PAIR, y)
    slope = jax.grad(lambda y: jf.log_likelihood(PAIR, y))(y)
    assert np.isfinite(slope).all() and not slope[gap].any()


@pytest.mark.slow
def test_a_long_gap_in_a_stiff_trend():
    """Deep in the gap the filtered variance is 10⁹ times the smoothed one."""
    model = jf.Structural(trend=3).build({"trend_var": 1.0, "noise_var": 1.0})
    y = random_data(0, 420, 1, missing=0)[:, 0]
    y[10:410] = np.nan
    result = jf.smooth(model, y)
    # The model reads the same backwards in time, and so must the level's variance.
    np.testing.assert_allclose(result.var[:, 0], result.var[::-1, 0], rtol=1e-5)


@pytest.mark.slow
def test_row_t_of_a_varying_array_leads_to_row_t_of_y():
    model = jf.LinearGaussian(
        transition=1, transition_cov=[1, 100, 1], observation=1, observation_cov=1, initial_cov=0
    )
    assert_close(jf.filter(model, np.full(3, np.nan)).var[:, 0], [1, 101, 102])
    assert_matches_joint(model, np.array([0.5, 9.0, 8.0]))
    steps = [0.1, 5, 0.1]
    model = jf.LinearGaussian(
        transition=[[[1, dt], [0, 1]] for dt in steps],
        transition_cov=[[[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]] for dt in steps],
        observation=[1, 0],
        observation_cov=1,
        initial_cov=np.eye(2),
    )
    assert_matches_joint(model, np.array([0.5, 9.0, 8.0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition_cov": 1.0}, r"transition_cov must have shape \(2, 2\)"),
        ({"transition_cov": [[1, 0.5], [0, 1]]}, "transition_cov must be symmetric"),
        ({"observation_cov": -np.eye(2)}, "observation_cov must not have a negative"),
        ({"initial_cov": [[1, 2], [2, 1]]}, "initial_cov must be positive semidefinite"),
        ({"initial_cov": "stationary"}, "modulus 1"),
        ({"observation": np.ones((2, 3))}, "observation must have shape"),
        ({"transition": [[np.nan, 0], [0, 1]]}, "transition must be finite"),
        ({"diffuse": [True]}, "diffuse must be"),
    ],
)
def test_a_bad_model_names_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        PAIR.replace(**changes)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.zeros((2, 9)), "looks transposed"),
        ([[0, 1], [np.inf, 0]], r"y\[1, 0\] is infinite"),
        (np.zeros((0, 2)), "y is empty"),
    ],
)
def test_bad_data_name_the_argument(y, message):
    with pytest.raises(ValueError, match=message):
        jf.filter(PAIR, y)


def test_a_failure_under_vmap_gets_a_status_and_harms_no_other():
    ys = np.tile(nile(), (4, 1))
    ys[2, 5] = np.inf
    q, r = jnp.array([1469.2, -1, 1, 0]), jnp.array([15098.5, 1, 1, 0])
    result = jax.vmap(lambda q, r, y: jf.filter(level(q, r), y))(q, r, ys)
    expected = ["OK", "INVALID_MODEL", "INVALID_DATA", "IMPOSSIBLE_OBSERVATION"]
    assert [jf.Status(int(code)).name for code in result.status] == expected
    assert_close(result.log_likelihood[0], -633.4646, 1e-7)
    with pytest.raises(jf.NumericalError, match="probability zero"):
        jf.filter(level(0.0, 0.0), nile())


@pytest.mark.slow
def test_period_96_with_35000_rows_stores_no_covariances():
    family, rows = jf.Structural(trend=1, seasonal=96), 35_000
    params = {"trend_var": 1e-4, "seasonal_var": 1e-6, "noise_var": 1.0}
    season = 3 * np.sin(2 * np.pi * np.arange(rows) / 96)
    y = 10 + season + np.random.default_rng(0).normal(size=rows)

    def decompose(y):
        return jf.smooth(family.build(params), y, save="var", readout=np.eye(2, 96))

    compiled = jax.jit(decompose).lower(y).compile({"xla_backend_optimization_level": 2})
    assert compiled.memory_analysis().temp_size_in_bytes < rows * 96 * 96 * 8 / 5
    result = compiled(y)
    assert result.status == jf.Status.OK
    assert np.all(np.abs(result.mean[:, 1] - season) < 5 * result.std[:, 1])
    assert abs(result.log_likelihood / rows + np.log(2 * np.pi * np.e) / 2) < 0.03
