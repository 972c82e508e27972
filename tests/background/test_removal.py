"""Background removal against the simulated truth and a direct least squares solution."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxfilter as jf
from tests.reference import assert_close

DT, ROWS, RUNS = 7.75, 512, 100
PERIODS, PHASES = np.random.default_rng(0).uniform([150, -180], [300, 180], (RUNS, 2)).T


def simulated(**options):
    def one(key, period, phase):
        return jf.background.simulate(key, period=period, phase=phase, **options)

    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.device_get(jax.vmap(one)(keys, PERIODS, PHASES))


def half_wave(period, phase):
    return np.maximum(np.cos(np.radians(phase + 360 * DT / period * np.arange(1, ROWS + 1))), 0)


def least_squares(y, f, intensity_ratios, trend_ratio, orders=(1, 1)):
    """The background and trend that minimise (3.6), with α = 0."""
    seen, size = ~np.isnan(y), len(y)
    fit = sparse.hstack([sparse.diags(f * seen), sparse.diags(1.0 * seen)])
    penalties = []
    for order, ratios in zip(orders, (intensity_ratios, np.full(size, trend_ratio)), strict=True):
        steps = sparse.csr_array(np.diff(np.eye(size), order, axis=0))
        # A step of the slope at row n shows in the level at row n + 1.
        penalties.append(steps.T @ sparse.diags(1 / ratios[1 : size + 1 - order]) @ steps)
    normal = fit.T @ fit + sparse.block_diag(penalties)
    intensity, trend = spsolve(normal.tocsc(), fit.T @ np.nan_to_num(y)).reshape(2, -1)
    return f * intensity, trend


def apart(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def rms(x):
    return np.sqrt(np.mean(np.square(x), -1))


@pytest.fixture(scope="module")
def remove():
    lowered = jax.jit(jax.vmap(lambda y: jf.background.remove(y, DT))).lower(np.zeros((RUNS, ROWS)))
    compiled = lowered.compile({"xla_backend_optimization_level": 2})
    return lambda y: jax.device_get(compiled(y))


@pytest.mark.slow
def test_single_series(remove):
    """One test, so that one worker compiles."""
    for check in (
        finds_the_truth,
        leaves_clean_series_alone,
        keeps_bursts,
        covers_counts,
        takes_hard_series,
    ):
        check(remove)


def finds_the_truth(remove):
    truth = simulated()
    found = remove(truth.y)
    known = zip(truth.y, PERIODS, PHASES, truth.envelope, strict=True)
    best = [
        least_squares(y, half_wave(p, a), 48 * envelope, 0.115)[0] for y, p, a, envelope in known
    ]
    good = (np.abs(found.period / PERIODS - 1) < 1e-3) & (apart(found.phase, PHASES) < 2)
    good &= rms(found.background - truth.background) < 1.2 * rms(best - truth.background)
    assert good.sum() >= 95 and (found.shape_index == 0).sum() >= 95
    assert (remove(simulated(shape="cos2").y).shape_index == 1).sum() >= 95
    is_constant = found.noise_factor.max(1) == 1
    assert is_constant.sum() >= 90
    one = jax.tree.map(lambda x: x[is_constant.argmax()], found)
    f, ratios = half_wave(one.period, one.phase), one.intensity_ratio * one.envelope
    background, trend = least_squares(truth.y[is_constant.argmax()], f, ratios, one.trend_ratio)
    assert_close(one.background, background)
    assert_close(one.trend, trend)


def leaves_clean_series_alone(remove):
    for options in ({}, {"bursts": 3}, {"noise": "poisson", "level": 0.05}):
        y = simulated(strength=0.0, **options).y
        found = remove(y)
        assert found.detected.sum() <= 5, options
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))
        np.testing.assert_array_equal(found.cleaned[~found.detected], y[~found.detected])


def keeps_bursts(remove):
    truth = simulated(bursts=1)
    kept = remove(truth.y).cleaned - truth.signal
    during = np.abs(np.arange(ROWS) - truth.signal.argmax(1)[:, None]) < 24
    # A burst holds 20σ × 12√(2π) counts, with σ = 5.
    assert abs((kept * during).sum(1).mean()) < 0.05 * 100 * 12 * np.sqrt(2 * np.pi)


def covers_counts(remove):
    truth = simulated(noise="poisson")
    found, lit = remove(truth.y), truth.background > 0
    covered = np.abs(found.background - truth.background) < 1.96 * found.background_std
    assert 0.9 <= covered[lit].mean() <= 0.98
    variances = found.noise_var[:, None] * found.noise_factor
    assert 0.8 < np.median((variances / (truth.background + truth.signal))[lit]) < 1.25


def takes_hard_series(remove):
    y = simulated(noise="poisson", level=0.3).y.copy()
    assert (y == 0).mean() > 0.1
    y[np.random.default_rng(1).random(y.shape) < 0.1] = y[:, 200:240] = y[::2, :30] = np.nan
    y[1], y[2] = 1e-12 * y[0], 1e12 * (y[0] + 1000)
    y[3], y[4], y[5, 9], y[6, 40:] = 0, np.nan, np.inf, np.nan
    found = remove(y)
    assert (np.abs(found.period[7:] / PERIODS[7:] - 1) < 1e-3).mean() >= 0.95
    assert_close(found.background[1] * 1e12, found.background[0], 1e-3)
    assert_close(found.background[2] / 1e12, found.background[0], 1e-3)
    assert (found.cleaned[3] == 0).all() and not found.detected[3:7].any()
    statuses = [jf.Status(code).name for code in found.status[3:7]]
    assert statuses == ["OK", "TOO_FEW_ROWS", "INVALID_DATA", "TOO_FEW_ROWS"]


@pytest.mark.slow
def test_own_lopsided_shape_a_signed_guess_and_second_differences():
    def shape(phase):
        return jax.numpy.exp(-((phase / jax.numpy.where(phase > 0, 20, 50)) ** 2))

    y = jf.background.simulate(jax.random.key(1), period=-220.4, phase=87.43, shape=shape).y
    options = {"shape": [shape, "wave"], "orders": (2, 2), "noise": "constant"}
    found = jf.background.remove(y, DT, -235.3, **options)
    assert found.shape_index == 0 and abs(found.period + 220.4) < 0.22
    assert apart(found.phase, 87.43) < 2
    f, ratios = np.asarray(found.modulation), np.asarray(found.intensity_ratio * found.envelope)
    background, _ = least_squares(np.asarray(y), f, ratios, float(found.trend_ratio), (2, 2))
    assert_close(found.background, background, 1e-7)


@pytest.mark.slow
def test_aic_chooses_an_estimated_shape_and_the_orders():
    rng, phases = np.random.default_rng(0), 360 * np.arange(1, ROWS + 1) / 28.4
    f = np.interp(phases % 360, [0, 40, 100, 300, 360], [1, 0.9, 0, 0, 1])
    background = f * (150 + rng.normal(size=ROWS).cumsum())
    y = background + 0.05 * rng.normal(size=ROWS).cumsum().cumsum() + rng.normal(size=ROWS)
    found = jf.background.remove(y, 1, shape=["piecewise", "cos"], orders=[(1, 1), (1, 2)])
    assert found.shape_index == 0 and found.orders.tolist() == [1, 2]
    assert rms(found.modulation / found.modulation.max() - f) < 0.02
    assert rms(found.background - background) < 2  # a half-wave is off by over 15


@pytest.mark.slow
def test_a_weak_wave_in_float32():
    rng = np.random.default_rng(0)
    wave = np.cos(np.radians(30 + 360 * np.arange(1, ROWS + 1) / 28.4))
    y = 1000 + wave + np.cumsum(0.05 * rng.normal(size=ROWS)) + rng.normal(size=ROWS)
    found = jf.background.remove(y.astype(np.float32), 1, shape="wave")
    assert found.detected and found.cleaned.dtype == np.float32
    assert rms(found.background - wave) < 4 * np.sqrt(3 / ROWS)


def test_a_record_is_split_with_the_phases_of_its_spin():
    times = np.arange(4 * 30 + 1)[:, None] * DT / 4
    phases = 360 * times / 8.014 + [0, 180]
    channels = jf.background.split_record(phases, [0, 2, 4, 2], DT, 8.014, [0, 1])
    period = jf.background.beat_period(DT, 8.014)
    assert period == pytest.approx(-235.3, abs=0.05)
    expected = channels.offsets + 360 * DT / period * np.arange(30)[:, None]
    assert apart(channels.values[:30], expected).max() < 1e-8
    assert np.isnan(channels.values[30]).sum() == 6 and list(channels.steps) == [0, 2, 4, 2] * 2


def test_bad_arguments_are_named():
    y = np.arange(100.0)
    for message, arguments in {
        "dt must be one positive": {"dt": 0},
        "beat_period": {"period": 1.03},
        "shape must be one of": {"shape": "cos^2"},
        "orders must be from 1 to 2": {"orders": (3, 1)},
        "number of rows of y": {"burn_in": 90},
    }.items():
        with pytest.raises(ValueError, match=message):
            jf.background.remove(y, **{"dt": 1} | arguments)
