"""A plain call on a series that has grown compiles nothing, and gives what a traced call does."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import assert_close, random_data

Y = random_data(0, 140, 1)[:, 0]
PARAMS = {"trend_var": 0.1, "noise_var": 1.0}
MODEL = jf.Structural(trend=1).build(PARAMS)


def regression(y):
    return jf.Structural(trend=1, regressors=np.sin(np.arange(len(y) + 3.0))).build(PARAMS)


def analysis(y):
    fit = jf.fit(jf.Structural(trend=1), y)
    return fit.log_likelihood, fit.y, fit.components()["trend"].std, fit.forecast(3).interval()


CALLS = {
    "log_likelihood": lambda y: jf.log_likelihood(MODEL, y),
    "filter": lambda y: jf.filter(MODEL, y),
    "smooth": lambda y: jf.smooth(regression(y), y, readout=np.ones((len(y), 1, 2))),
    "forecast": lambda y: jf.forecast(regression(y), y, 3),
    "sample": lambda y: jf.sample(MODEL, y, 2, key=KEY),
    "fit": analysis,
}
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "name", ["filter", *(pytest.param(n, marks=pytest.mark.slow) for n in CALLS if n != "filter")]
)
def test_twenty_more_rows(name, caplog):
    call = CALLS[name]
    with jax.log_compiles():
        call(Y[:120])
        caplog.clear()
        grown = [call(Y[:rows]) for rows in (121, 129, 140)]
        assert "Compiling" not in caplog.text
        traced = jax.jit(call)(Y)
        assert "Compiling" in caplog.text
    for ours, theirs in zip(*map(jax.tree.leaves, (grown[-1], traced)), strict=True):
        assert isinstance(ours, jax.Array) and ours.shape == theirs.shape
        assert_close(ours, theirs, 1e-5 if name == "fit" else 1e-10)
