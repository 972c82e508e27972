"""The likelihood that takes several rows at once, against the dense Gaussian and single steps."""

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter.core.loops import PerRow
from jaxfilter.methods.kalman import leap
from jaxfilter.methods.kalman.forward import Gaussian
from jaxfilter.methods.kalman.system import lay_out
from jaxfilter.methods.kalman.tally import Tally
from tests.reference import Joint, assert_close, random_data, random_model

STATES, ROWS = 24, 301  # leaps of 12 rows, which leave some over
Y = random_data(0, ROWS, 2)
ROTATION = np.linalg.qr(np.random.default_rng(1).normal(size=(STATES, STATES)))[0]


def model(largest_root, **changes):
    roots = np.append(largest_root, np.linspace(-0.9, 0.9, STATES - 1))
    arrays = {
        "transition": ROTATION * roots @ ROTATION.T,
        "transition_cov": np.eye(STATES),
        "observation": np.random.default_rng(2).normal(size=(2, STATES)),
        "observation_cov": [[1, 0.5], [0.5, 2]],
        "initial_cov": np.eye(STATES),
    }
    return jf.LinearGaussian(**arrays | changes)


def by_single_steps(model, y, *method):
    return jf.filter(model, y, *method, save="mean").log_likelihood


def test_one_leap_is_sound_and_equals_the_dense_gaussian():
    linear, y = random_model(0, STATES, 2), Y[:12]

    @jax.jit
    def one_leap(linear):
        system = lay_out(linear._resolved(y.dtype))
        start = Gaussian(system.initial_mean, system.initial_cov)
        state, innovations, sound = leap.advance(leap.plan(system), system, start, PerRow(y), 0)
        return state, Tally.empty(y.dtype).add(innovations).log_likelihood(), sound

    state, log_likelihood, sound = one_leap(linear)
    expected = Joint(linear, len(y)).solve(y)
    assert sound
    assert_close(log_likelihood, expected["log_likelihood"], 1e-12)
    for found, rows in zip(state, expected["filter"], strict=True):
        assert_close(found, rows[-1], 1e-12)


def test_gaps_offsets_a_burn_in_and_roots_too_large_to_leap():
    rng = np.random.default_rng(3)
    changes = {
        "transition_offset": rng.normal(size=(ROWS, STATES)),
        "observation_offset": rng.normal(size=(ROWS, 2)),
    }
    complete = rng.normal(size=Y.shape)
    one_long_gap = np.where((abs(np.arange(ROWS) - 200) < 20)[:, None], np.nan, complete)
    # Were their leaps used, the last two would lose digits.
    cases = [(0.5, complete), (1, one_long_gap), (0.5, Y), (1, Y), (2, Y), (4, complete)]
    for root, y in cases:
        arguments = model(root, **changes), y, jf.Kalman(burn_in=21)
        assert_close(jf.log_likelihood(*arguments), by_single_steps(*arguments), 1e-11)


def test_a_batch_with_a_diffuse_state_and_a_member_that_cannot_leap():
    diffuse = np.arange(STATES) == 0
    start = {"diffuse": diffuse, "initial_cov": np.diag(1.0 - diffuse)}
    for roots in ([0.5, 1], [0.5, 2]):
        models, ys = [model(root, **start) for root in roots], np.stack([Y, Y[::-1]])
        stack = jax.tree.map(lambda *arrays: np.stack(arrays), *models)
        expected = list(map(by_single_steps, models, ys))
        assert_close(jax.vmap(jf.log_likelihood)(stack, ys), expected, 1e-11)
