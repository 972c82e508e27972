"""The adaptive estimators against batch least squares, a plain loop and the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal

import jaxfilter as jf
from tests.reference import assert_close, assert_within_error, optimised

AR, NOISE = np.array([[0.5, 0.1], [-0.2, 0.8]]), np.array([[1.0, -1.0], [-1.0, 5.0]])
MA = np.array([[0.4, 0.0], [0.3, -0.3]])


def simulated(runs, rows, ma=0 * MA, missing=0.0):
    rng = np.random.default_rng(0)
    shocks = rng.multivariate_normal([0, 0], NOISE, (rows + 101, runs))
    y = shocks[1:] + shocks[:-1] @ ma.T
    for t in range(1, len(y)):
        y[t] += y[t - 1] @ AR.T
    y = y[100:].swapaxes(0, 1)
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def last(paths):
    return jax.tree.map(lambda x: x[-1], {name: vars(paths)[name] for name in FIELDS})


FIELDS = "ar", "ma", "intercept", "noise_cov", "ar_errors", "ma_errors", "intercept_errors"


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_recursive_least_squares_is_the_batch_solution(forgetting):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 3)) * [1e-6, 1, 1e6]
    y = x @ [1e6, 2, 3e-6] + rng.normal(size=40)
    paths = jf.adaptive.least_squares(y, x, forgetting=forgetting)
    for t in (3, 10, 39):
        weights, units = forgetting ** np.arange(t, -1, -1), np.array([1e6, 1, 1e-6])
        batch = sm.WLS(y[: t + 1], x[: t + 1] * units, weights).fit()
        np.testing.assert_allclose(paths.coefficients[t], batch.params * units, rtol=1e-10)
        if forgetting == 1:
            np.testing.assert_allclose(paths.errors[t], batch.bse * units, rtol=1e-10)
            np.testing.assert_allclose(paths.noise_var[t], batch.scale, rtol=1e-10)


def test_least_squares_skips_gaps_streams_and_marks_collinear_regressors():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(40, 3)), rng.normal(size=40)
    x[:, 2], y[5] = 3 * x[:, 1], np.nan
    paths, kept = jf.adaptive.least_squares(y, x), ~np.isnan(y)
    batch = sm.OLS(y[kept], x[kept, :2]).fit()
    assert_close(paths.coefficients[-1], [*batch.params, 0])
    assert_close(paths.errors[-1], [batch.bse[0], np.inf, np.inf])
    state = jf.adaptive.start_least_squares(3)
    for row in zip(y, x, strict=True):
        state, estimates = jf.adaptive.step(state, *row)
    assert_close(estimates.coefficients, paths.coefficients[-1])


@pytest.mark.parametrize(("estimator", "passes"), [("paper", 1), ("refined", 2)])
def test_papers_estimator_equals_a_plain_loop(estimator, passes):
    y = simulated(1, 60, missing=0.1)[0]
    y[:6] = np.nan_to_num(y[:6])
    b, P, noise, x = np.zeros(4), np.eye(4), np.eye(2), y[4]
    options = {"scale": 1.0}
    if passes == 2:  # an explosive start, in units that must not matter
        b, P, noise = np.array([1.5, 0.3, -0.2, 2.0]), 0.01 * (P + 0.5), NOISE
        options = {
            "start": {"ar": b, "cov": P, "noise_cov": noise},
            "scale": [2.0, 0.3],
            "damping": False,
        }
    paths = jf.adaptive.varma(y, 1, estimator=estimator, intercept=False, **options)
    for t in range(5, len(y)):
        seen, X, used = ~np.isnan(y[t]), np.kron(np.eye(2), x), noise
        for _ in range(passes):
            gain = P @ X[seen].T @ np.linalg.inv((X @ P @ X.T + used)[seen][:, seen])
            new = b + gain @ (y[t] - X @ b)[seen]
            e = np.where(seen, y[t] - X @ new, 0)
            used = ((t - 4) * noise + np.outer(e, e)) / (t - 3)
        b, P, noise, x = new, P - gain @ X[seen] @ P, used, X @ new + e
    assert_close(paths.ar[-1].ravel(), b, 1e-7)
    assert_close(paths.noise_cov[-1], noise, 1e-7)
    assert_close(paths.ar_errors[-1].ravel(), np.sqrt(np.diag(P)), 1e-7)


@pytest.mark.slow
def test_default_is_consistent_with_gaps_and_the_papers_is_not():
    def estimates(name):
        return optimised(jax.vmap(lambda y: last(jf.adaptive.varma(y, 1, estimator=name))), ys)

    ys = simulated(16, 20_000, missing=0.3)
    ours, papers = estimates("prediction_error"), estimates("paper")
    np.testing.assert_allclose(ours["ar"].mean(0)[0], AR, rtol=0, atol=0.02)
    np.testing.assert_allclose(ours["noise_cov"].mean(0), NOISE, rtol=0.05)
    assert papers["ar"].mean(0)[0, 1, 0] < AR[1, 0] - 0.08


@pytest.mark.parametrize(
    ("estimator", "missing"), [("prediction_error", 0.15), ("triangular", 0.0)]
)
def test_errors_cover_the_truth(estimator, missing):
    ma = MA * (estimator == "prediction_error")
    ys, level = simulated(200, 2000, ma, missing), np.array([10.0, -5.0])
    run = jax.vmap(lambda y: last(jf.adaptive.varma(y, 1, int(ma.any()), estimator=estimator)))
    found = optimised(run, ys + level)
    truth = {"ar": AR, "intercept": level - AR @ level} | ({"ma": ma} if ma.any() else {})
    for name, value in truth.items():
        inside = np.abs(found[name] - value) < 1.96 * found[f"{name}_errors"]
        assert np.abs(inside.mean(0) - 0.95).max() < 4 * np.sqrt(0.95 * 0.05 / len(ys)), name


def test_stream_equals_scan_and_units_do_not_matter():
    y, units = simulated(1, 80, MA, 0.2)[0], np.array([1e-3, 1e3])
    paths, state = jf.adaptive.varma(y, 1, 1), jf.adaptive.start_varma(2, 1, 1)
    for row in y:
        state, estimates = jf.adaptive.step(state, row)
    assert_close(estimates.ma, paths.ma[-1])
    scaled = jf.adaptive.varma(y * units + 7, 1, 1)
    assert_close(scaled.ar / (units[:, None] / units), paths.ar)
    assert_close(scaled.noise_cov / np.outer(units, units), paths.noise_cov)
    single = jf.adaptive.varma(y.astype(np.float32), 1, 1)
    assert single.ar.dtype == jnp.float32
    assert_close(single.ar[-1], paths.ar[-1], 1e-3)


def test_forgetting_follows_a_change():
    shocks = np.random.default_rng(0).normal(size=(50, 1200))
    halves = [signal.lfilter([1], [1, -a], shocks)[:, 600:] for a in (0.8, -0.5)]
    run = jax.vmap(lambda y: jf.adaptive.varma(y, 1, intercept=False, forgetting=0.99).ar[-1])
    assert_within_error(run(np.hstack(halves)), -0.5)


@pytest.mark.parametrize("estimator", ["prediction_error", "paper", "triangular"])
def test_hard_columns_give_finite_estimates_and_an_invertible_ma_part(estimator):
    y = simulated(1, 400)[0]
    cases = {
        "collinear": np.column_stack([y[:, 0], 2 * y[:, 0]]),
        "constant": np.column_stack([y[:, 0], np.full(400, 3.0)]),
        "overdifferenced": np.diff(np.random.default_rng(0).normal(size=(401, 2)), axis=0),
        "long gap": np.where((np.arange(400) // 150 == 1)[:, None], np.nan, y.cumsum(0)),
    }
    for name, data in cases.items():
        paths = jf.adaptive.varma(data, 1, 1, estimator=estimator, forgetting=0.99)
        assert np.abs(np.linalg.eigvals(paths.ma[:, 0])).max() < 1, name
        assert 0 < paths.noise_cov[-1, 0, 0] < 2 * np.nanvar(data[:, 0]), name
        assert np.isinf(paths.ar_errors[-1, 0, 1]).all() == (name == "constant")


def test_bad_arguments_are_named():
    y = simulated(1, 30)[0]
    for message, call in {
        "too few rows": lambda: jf.adaptive.varma(y[:6], 2),
        "forgetting must be": lambda: jf.adaptive.varma(y, 1, forgetting=1.5),
        "estimator must be": lambda: jf.adaptive.varma(y, 1, estimator="em"),
        "one column for each series": lambda: jf.adaptive.varma(np.ones((2, 500)), 1),
        "x must have shape": lambda: jf.adaptive.least_squares(y[:, 0], y[1:]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
