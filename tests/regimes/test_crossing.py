"""Every method for regimes with every verb, as the second table in docs/methods.md promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfilter as jf
from tests.regimes.enumeration import Y, by_loop, exact, hmm, switching
from tests.test_crossing import assert_near, promised

METHODS = {
    "ForwardBackward()": (jf.ForwardBackward(), hmm, functools.partial(exact, True)),
    "ForwardBackward(parallel=True)": (
        jf.ForwardBackward(parallel=True),
        hmm,
        functools.partial(exact, True),
    ),
    "IMM()": (jf.IMM(), switching, functools.partial(by_loop, before=True)),
    "Kim()": (jf.Kim(), switching, functools.partial(by_loop, before=False)),
    "RaoBlackwell(n)": (jf.RaoBlackwell(400, 100), switching, functools.partial(exact, False)),
}
CELLS, PHI = promised("With regimes"), 0.8


def answers(name, phi, key):
    method, build, _ = METHODS[name]
    model, y = build(phi), Y.astype(phi.dtype)
    filtered, smoothed = (verb(model, y, method, key=key) for verb in (jf.filter, jf.smooth))
    ahead = jf.forecast(model, y, 1, method, key=key)
    first = jf.step(model, jf.start(model, method, key=key), y[0])[1]
    parts = [
        x[at]
        for result, at in ((filtered, -1), (smoothed, 1))
        for x in (result.regimes[:, 1], result.mean, result.var)
    ]
    score = jf.log_likelihood(model, y, method, key=key)
    return jnp.hstack([*parts, ahead.mean[0], ahead.var[0], score, first.mean, first.regimes[1]])


def expected(name, phi):
    right = METHODS[name][2]
    whole, ahead, first = right(phi, Y), right(phi, np.append(Y, np.nan)), right(phi, Y[:1])
    parts = [whole[key][at] for at in (-1, 1) for key in ("regime", "mean", "var")]
    return np.hstack(
        [
            *parts,
            ahead["y"][-1],
            ahead["y_var"][-1],
            whole["log_likelihood"],
            first["mean"],
            first["regime"],
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_values_and_gradients_under_jit_and_vmap(name):
    verbs = "filter", "smooth", "log_likelihood", "forecast", "step"
    assert [CELLS[name, verb] for verb in verbs] == ["grad"] * 5
    count = 16 if METHODS[name][0].needs_key else 2
    keys, direction = jax.random.split(jax.random.key(0), count), np.linspace(1, 2, 11)

    def weighted(phi, key):
        found = answers(name, phi, key)
        return found @ direction.astype(phi.dtype), found

    with jax.enable_x64(False):
        slopes, runs = jax.jit(jax.vmap(jax.grad(weighted, has_aux=True)))(
            np.full(count, PHI, np.float32), keys
        )
    assert_near(runs, expected(name, PHI), 0, np.float32)
    slope = (expected(name, PHI + 1e-6) - expected(name, PHI - 1e-6)) / 2e-6
    assert_near(slopes, slope @ direction, 0, np.float32)


@pytest.mark.parametrize("name", METHODS)
def test_samples(name):
    (method, build, right), key = METHODS[name], jax.random.key(0)
    if CELLS[name, "sample"] == "refused":
        with pytest.raises(NotImplementedError, match="RaoBlackwell"):
            jf.sample(build(PHI), Y, 1, method, key=key)
        return
    runs = jax.vmap(lambda key: jf.sample(build(PHI), Y, 50, method, key=key))(
        jax.random.split(key, 16)
    )
    runs, right = np.asarray(runs, float)[..., 0], right(PHI, Y)
    assert_near(runs.mean(1), right["mean"], 0, np.float64)
    assert_near((runs**2).mean(1), right["var"] + right["mean"] ** 2, 0, np.float64)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_fits(name):
    method, build, right = METHODS[name]
    method = jf.RaoBlackwell(100) if method.needs_key else method
    is_exact = CELLS[name, "fit"] == "grad"

    def best(phi):
        return optimize.minimize_scalar(
            lambda x: -right(phi, Y - x)["log_likelihood"], (0, 0.1), tol=1e-10
        ).x

    def fitted(phi):
        options = {"start": {"offset": 0.1}, "key": jax.random.key(0)}
        return jf.fit(lambda p: build(phi, p["offset"]), Y, method, **options).params["offset"]

    if not is_exact:  # which stops within a fraction of its standard error, 0.6
        assert abs(fitted(PHI) - best(PHI)) < 0.1
        return
    value, slope = jax.jit(jax.value_and_grad(fitted))(PHI)
    np.testing.assert_allclose(value, best(PHI), atol=1e-6)
    np.testing.assert_allclose(slope, (best(PHI + 1e-3) - best(PHI - 1e-3)) / 2e-3, rtol=1e-3)
