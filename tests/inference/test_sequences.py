import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfilter as jf

rng, KEY = np.random.default_rng(0), jax.random.key(0)
LENGTHS = 9, 14, 5, 12
US = [rng.normal(size=rows) for rows in LENGTHS]
YS = [0.8 * u.cumsum() + rng.normal(size=len(u)) + rng.normal(size=len(u)).cumsum() for u in US]
YS[1][[3, 13]] = np.nan
TABLE = pd.DataFrame({"a": [1.0], "b": [2.0]})
START = {"b": 0.3, "q": jf.positive(0.5)}


def driven(params):
    return jf.LinearGaussian(
        transition=1,
        transition_cov=params["q"],
        transition_offset=lambda u: params["b"] * u,
        observation=1,
        observation_cov=1,
        initial_cov=1,
    )


def moments(b, q, u):
    steps = np.arange(1, len(u) + 1)
    return b * u.cumsum(), 1 + q * np.minimum.outer(steps, steps)


def dense(b, q, ys=YS, us=US):
    total = 0
    for y, u in zip(ys, us, strict=True):
        (mean, cov), seen = moments(b, q, u), ~np.isnan(y)
        law = stats.multivariate_normal(mean[seen], (cov + np.eye(len(y)))[seen][:, seen])
        total += law.logpdf(y[seen])
    return total


def best(ys=YS, us=US):
    options = {"xatol": 1e-9, "fatol": 1e-12}
    return optimize.minimize(
        lambda x: -dense(*x, ys, us), [0.5, 1], method="Nelder-Mead", options=options
    )


def test_the_verbs_give_each_sequence_its_own_answer():
    model, data = driven({"b": 0.7, "q": 1.3}), jf.Sequences(YS, inputs=US)
    assert_allclose(jf.log_likelihood(model, data), dense(0.7, 1.3), rtol=1e-10)
    ahead = jf.forecast(model, data, 1, inputs=[[2.0]] * 4)
    for y, u, smoothed, next_one in zip(YS, US, jf.smooth(model, data), ahead, strict=True):
        (mean, cov), seen = moments(0.7, 1.3, u), ~np.isnan(y)
        gain = np.linalg.solve((cov + np.eye(len(y)))[seen][:, seen], cov[seen]).T
        assert_allclose(smoothed.mean[:, 0], mean + gain @ (y - mean)[seen], rtol=1e-8)
        assert_allclose(smoothed.var[:, 0], np.diag(cov - gain @ cov[seen]), rtol=1e-8)
        assert_allclose(next_one.mean[0], smoothed.mean[-1] + 1.4, rtol=1e-8)


def test_each_sequence_has_its_own_key_and_dates():
    y = pd.Series(YS[0], pd.date_range("2020", periods=9))
    model = jf.Structural(initial_cov=1.0).build({"trend_var": 1.0, "noise_var": 1.0})
    first, second = jf.filter(model, jf.Sequences([y, y[:5]]), jf.Particle(50), key=KEY)
    assert (first.mean[:5] != second.mean).all() and second.ess.shape == (5,)
    assert second.to_frame().index.equals(y.index[:5])


def test_a_pooled_fit_is_the_maximum_of_the_summed_likelihoods():
    calls, right = [], best()
    data = jf.Sequences(YS, inputs=US)
    fit = jf.fit(driven, data, start=START, progress=lambda *now: calls.append(now))
    assert_allclose([fit.params["b"], fit.params["q"]], right.x, rtol=1e-6)
    assert_allclose(fit.log_likelihood, -right.fun, rtol=1e-10)
    assert len(calls) > fit.steps and calls[-1] == (1000, 1000) and calls == sorted(calls)
    assert "38 values in 4 sequences" in str(fit)
    assert_allclose(fit.sequence(2).log_likelihood, dense(*right.x, YS[2:3], US[2:3]), rtol=1e-6)
    with pytest.raises(ValueError, match=r"fit\.sequence"):
        fit.forecast(1)


class Network(equinox.Module):
    layer: equinox.nn.Linear
    activation: object
    log_var: jax.Array


@pytest.mark.slow
def test_a_module_is_fitted_in_minibatches():
    own = np.random.default_rng(1)
    us = [own.normal(size=own.integers(4, 9)) for _ in range(42)]
    ys = [(0.8 * u + own.normal(size=len(u))).cumsum() + own.normal(size=len(u)) for u in us]
    start = Network(equinox.nn.Linear(1, 1, use_bias=False, key=KEY), jnp.exp, jnp.ones(()))

    def build(net):
        return driven({"b": net.layer(jnp.ones(1))[0], "q": net.activation(net.log_var)})

    def fitted(rate):
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, 400))
        options = {"optimizer": optimizer, "batch_size": 8, "max_steps": 400, "key": KEY}
        return jf.fit(build, jf.Sequences(ys, inputs=us), start=start, **options)

    with jax.enable_x64(False):
        fit = fitted(0.05)
        with pytest.warns(jf.ConvergenceWarning):
            fitted(1e-4)
    found = fit.params.layer.weight.item(), np.exp(fit.params.log_var.item())
    assert fit.converged and fit.params.activation is jnp.exp
    assert_allclose(fit.log_likelihood, dense(*found, ys, us), rtol=1e-5)
    assert fit.log_likelihood > -best(ys, us).fun - 0.5  # within a standard error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.Sequences([np.ones((3, 2)), np.ones(3)]), "same columns"),
        (lambda: jf.Sequences([[1.0]] * 2, inputs=[TABLE, TABLE[["b", "a"]]]), "columns of inputs"),
        (lambda: jf.Sequences([[1.0], []]), "in sequence 1, y is empty"),
        (lambda: jf.Sequences(YS, inputs=US[:2]), "each of 4 sequences"),
        (lambda: jf.Sequences(YS, inputs=US[::-1]), "in sequence 0, inputs must have 9 rows"),
        (lambda: jf.fit(driven, jf.Sequences(YS), start=START, inputs=US), "pass them to"),
        (
            lambda: jf.fit(jf.Structural(), YS[0], batch_size=2, optimizer=optax.sgd(1)),
            "jf.Sequences",
        ),
        (lambda: jf.fit(jf.Structural(), jf.Sequences(YS), jf.Kalman(concentrate=True)), "scale"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
