"""Long gaps under a cubic trend in float32, and NaN padding with a checkpoint."""

import jax
import numpy as np
import pytest

import jaxfilter as jf

Y = np.where(np.abs(np.arange(640) - 349.5) < 250, np.nan, np.sin(np.arange(640.0)))


def trend(order=3):
    return jf.Structural(order).build({"trend_var": 100.0, "noise_var": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("verb", [jf.filter, jf.smooth])
def test_a_plain_call_keeps_its_digits(verb):
    exact, found = verb(trend(), Y, jf.Kalman(square_root=True)), verb(trend(), np.float32(Y))
    np.testing.assert_allclose(found.var, exact.var, rtol=5e-3)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=2e-3)


@pytest.mark.slow
def test_a_traced_call_says_when_it_has_lost_them():
    run = jax.jit(jax.vmap(lambda model, y: jf.log_likelihood(model, y), (None, 0)))
    short = np.where(np.arange(640) // 20 == 5, np.nan, np.sin(np.arange(640.0)))
    lost, kept = run(trend(), np.float32([Y, short]))
    assert np.isnan(lost) and kept == pytest.approx(
        float(jf.log_likelihood(trend(), short)), rel=1e-6
    )
    status = jax.jit(lambda y: jf.filter(trend(2), y).status)(np.float32(Y))
    assert status == jf.Status.OK


@pytest.mark.slow
def test_a_checkpoint_passes_over_padding_that_holds_nan():
    def likelihood(pair, checkpoint):
        arrays = {"transition_cov": 1, "observation": 1, "initial_cov": 1}
        model = jf.LinearGaussian(transition=pair[0], observation_cov=pair[1], **arrays)
        return jf.log_likelihood(model, [1, 2, 3, np.nan], checkpoint=checkpoint)

    score = jax.jit(jax.value_and_grad(likelihood), static_argnums=1)
    plain, lean = (score(np.array([[1, 1, 1, np.nan]] * 2), flag) for flag in (False, True))
    assert lean[0] == pytest.approx(-5.2076482) and np.isfinite(lean[1]).all()
    np.testing.assert_allclose(lean[1], plain[1], atol=1e-12)


@pytest.mark.slow
def test_a_plain_fit_turns_to_the_square_root():
    start = {"trend_var": jf.fixed(100.0), "noise_var": jf.positive(1.0)}
    fit = jf.fit(jf.Structural(3), np.float32(30 * Y), start=start)
    model = jf.Structural(3).build({name: float(value) for name, value in fit.params.items()})
    assert fit.converged and fit.method.square_root
    assert fit.log_likelihood == pytest.approx(float(jf.log_likelihood(model, 30 * Y)), abs=2e-3)
