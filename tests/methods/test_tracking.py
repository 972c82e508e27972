"""Angles, gates and innovations, and particles that look ahead."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.dist import Normal, Wrapped
from tests.reference import assert_close, assert_within_error, optimised

KEY, TURN = jax.random.key(0), 2 * np.pi
ON_A_CIRCLE = {
    "Extended": jf.Extended(),
    "Unscented": jf.Unscented(),
    "Particle": jf.Particle(4000, smoother="backward"),
    "Ensemble": jf.Ensemble(4000),
    "Grid": jf.Grid(600),
    "Trellis": jf.Trellis(40, 40, 0.001, 200),
}


def apart(a, b):
    return np.abs((a - b + np.pi) % TURN - np.pi).max()


def heading(first, step=0.001, drift=0.0):
    return jf.StateSpace(
        initial=Wrapped(Normal(first, 0.02), TURN),
        transition=lambda x, v, t: (x + drift + v + np.pi) % TURN - np.pi,
        transition_noise=Normal(0.0, step),
        observation=lambda x, t: Wrapped(Normal(x, 0.02), TURN),
    )


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "Extended")) for x in ON_A_CIRCLE]
)
def test_a_track_across_the_cut_is_the_same_track_rotated(name):
    method, y = ON_A_CIRCLE[name], np.array([-np.pi + 0.01, np.nan, np.nan, np.nan, np.nan])
    found = jf.filter(heading(np.pi - 0.01), y, method, key=KEY)
    if name != "Trellis":  # whose points of equal probability flatten the prior
        assert apart(found.mean[0], np.pi) < 2e-3
        assert abs(found.log_likelihood - 2.396) < 0.05
    y = np.array([-0.07, -0.01, np.nan, 0.03, 0.09])
    away, across = (
        jf.smooth(
            heading(turn - 0.1, 0.01, 0.04), (y + turn + np.pi) % TURN - np.pi, method, key=KEY
        )
        for turn in (0.0, np.pi)
    )
    assert apart(across.mean, away.mean + np.pi) < 2e-3 and np.abs(across.mean).max() <= np.pi
    if name != "Trellis":
        assert_close(across.std, away.std, 0.05)
        assert abs(across.log_likelihood - away.log_likelihood) < 0.01


def test_a_bearing_across_the_cut():
    model = jf.examples.range_and_bearing()
    y = np.array(jf.simulate(model, 60, key=KEY).observations)
    assert np.abs(np.diff(y[:, 1])).max() > 6
    opposite = jf.examples.range_and_bearing(initial_mean=[60.0, -30.0, -0.3, 1.0])
    turned = np.column_stack([y[:, 0], y[:, 1] % TURN - np.pi])
    ours, theirs = (jf.filter(*pair, jf.Unscented()) for pair in ((model, y), (opposite, turned)))
    assert_close(ours.mean, -theirs.mean)


F, H, R = (
    np.array([[0.9, 0.2], [0.0, 0.7]]),
    np.array([[1.0, 0.5], [0.3, 1.0]]),
    np.array([[1, 0.4], [0.4, 2]]) / 50,
)
LINEAR = jf.LinearGaussian(
    transition=F, transition_cov=np.eye(2), observation=H, observation_cov=R, initial_cov=np.eye(2)
)
Y = np.random.default_rng(0).normal(size=(12, 2))
Y[3, 0] = Y[7] = np.nan


@pytest.mark.parametrize("kind", [jf.Kalman, jf.Extended])
@pytest.mark.slow
def test_a_gate_skips_an_outlier_and_innovations_are_the_predictions_errors(kind):
    wild, skipped = Y.copy(), Y.copy()
    wild[5], skipped[5] = 100, np.nan
    found, expected = jf.filter(LINEAR, wild, kind(gate=0.999)), jf.filter(LINEAR, skipped)
    assert np.flatnonzero(found.gated).tolist() == [5]
    assert_close(found.mean, expected.mean)
    assert_close(found.innovations[1:], wild[1:] - expected.mean[:-1] @ (H @ F).T)
    assert_close(found.innovation_cov[1:], H @ (F @ expected.cov[:-1] @ F.T + np.eye(2)) @ H.T + R)
    on_edge = -(stats.chi2.ppf(0.999, 2) + np.linalg.slogdet(TURN * found.innovation_cov[5])[1]) / 2
    assert_close(found.log_likelihood, expected.log_likelihood + on_edge)
    assert_close(jf.smooth(LINEAR, wild, kind(gate=0.999)).mean, jf.smooth(LINEAR, skipped).mean)
    assert not jf.filter(LINEAR, wild, kind(), innovations=True).gated.any()


@pytest.mark.slow
def test_looking_ahead_is_unbiased_and_steadier():
    def estimates(**options):
        def run(key):
            return jf.log_likelihood(
                LINEAR, Y, jf.Particle(options.pop("n", 100), **options), key=key
            )

        return optimised(jax.vmap(run), jax.random.split(KEY, 100)) - jf.log_likelihood(LINEAR, Y)

    optimal, adapted = (estimates(proposal="optimal", auxiliary=x) for x in (False, True))
    for runs in (optimal, adapted, estimates(n=5000, auxiliary=True)):
        assert_within_error(jnp.exp(runs), 1.0)
    assert max(optimal.std(), adapted.std()) < estimates().std() / 10


def test_a_static_state_that_has_collapsed_is_named():
    model = jf.StateSpace(
        initial={"law": Normal(0.0, 10.0), "level": Normal(), "flag": Normal()},
        transition=lambda x, t: {
            "law": x["law"],
            "level": Normal(x["level"]),
            "flag": 1.0 * (x["level"] > 0),
        },
        observation=lambda x, t: Normal(x["level"] + x["law"] * (t % 2), 0.3),
    )
    with pytest.warns(jf.ConvergenceWarning, match=r"jf.Ensemble.*states: x\['law'\]$"):
        jf.filter(model, np.zeros(100), jf.Particle(300), key=KEY)
