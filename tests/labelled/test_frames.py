"""Every result as a frame and as a figure."""

import io

import jax
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxfilter as jf
from jaxfilter.core.results import Moments

matplotlib.use("agg")
DAYS = pd.date_range("2024-01-01", periods=40, name="day")
RNG = np.random.default_rng(0)
BOTH = pd.DataFrame(RNG.normal(size=(40, 2)).cumsum(0), DAYS, ["$a^$ <b>", "other"])
Y = BOTH.iloc[:, 0]
LEVEL = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})


def drawn(result):
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=20)
    pyplot.close(figure)
    return [axes.get_title("left") for axes in figure.axes]


@pytest.mark.parametrize(
    "y", [Y, Y.to_frame(), Y.reset_index(), pl.from_pandas(Y.reset_index()), Y.to_period()]
)
def test_a_forecast_has_the_dates_that_follow(y):
    result = jf.forecast(LEVEL, y, 3)
    frame, plain = result.to_frame(0.8), jf.forecast(LEVEL, Y.to_numpy(), 3)
    assert [str(x)[:10] for x in frame.index] == ["2024-02-10", "2024-02-11", "2024-02-12"]
    assert list(frame) == ["mean", "std", "lower", "upper"] and frame.index.name == "day"
    assert_array_equal(frame, np.hstack([plain.mean, plain.std, *plain.interval(0.8)]))
    assert list(plain.to_frame().index) == [40, 41, 42]
    assert isinstance(result.mean, jax.Array) and drawn(result) == [Y.name]


def test_labels_are_no_part_of_the_pytree():
    dated, plain = (jf.smooth(LEVEL, y) for y in (Y, Y.to_numpy()))
    assert jax.tree.structure(dated) == jax.tree.structure(plain)
    assert dated.to_frame().index.equals(DAYS)
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda x: x[None], dated).to_frame()


def test_several_series_are_named():
    params = {"ar": 0.5 * np.eye(2)[None], "noise_cov": np.eye(2), "mean": np.zeros(2)}
    result = jf.forecast(jf.VARMA(1).build(params), BOTH, 2)
    assert_allclose(result.to_frame()["mean"].loc["2024-02-10"], BOTH.iloc[-1] / 2)
    assert drawn(result) == list(result.to_frame()["upper"]) == list(BOTH)


def test_a_fit_gives_the_adjusted_series():
    params = {"trend_var": 1.0, "seasonal_var": 0.1, "noise_var": 1.0}
    fit = jf.fit(jf.Structural(1, 4), Y, start={n: jf.fixed(x) for n, x in params.items()})
    frame, states = fit.to_frame(), jf.smooth(fit.model, Y)
    assert frame.index.equals(DAYS) and drawn(fit) == ["signal", "trend", "seasonal"]
    assert_allclose(frame["adjusted"], Y - states.mean[:, 1])
    assert_allclose(frame["trend_upper"], states.interval()[1][:, 0])
    assert_allclose(fit.components()["trend"].to_frame()["mean"], frame["trend"])
    assert repr(fit.summary()) == str(fit) and "<pre" in fit._repr_html_()


def test_a_notebook_gets_names_as_text():
    page = jf.auto(Y)._repr_html_()
    assert "&lt;b&gt; from" in page and page.count("<b>") == 1


def test_the_applications():
    watched = jf.monitor.run(Y)
    assert_array_equal(watched.to_frame()["level"], watched.level)
    paths = jf.adaptive.least_squares(Y, BOTH[["other"]])
    assert_allclose(paths.to_frame()["other"].iloc[-1], Y @ BOTH.other / (BOTH.other**2).sum())
    simulated = jf.simulate(LEVEL, 5, key=jax.random.key(0))
    assert_array_equal(simulated.to_frame(), np.hstack([simulated.observations, simulated.states]))
    assert [drawn(x)[0] for x in (watched, paths, simulated)] == ["level", "other", "y"]
    assert watched.to_frame().index.equals(DAYS)


def test_the_advice_for_a_missing_band_names_both_quantiles():
    result = Moments(np.zeros(2), quantiles=np.zeros((2, 1)), levels=(0.25,), gaussian=False)
    with pytest.raises(ValueError, match=r"quantiles=\[0.25, 0.75\]"):
        result.to_frame(0.5)
