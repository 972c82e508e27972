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


@pytest.fixture
def plotted():
    yield lambda result: result.plot()
    pyplot.close("all")


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_lone_component_is_drawn_once_under_the_winners_name(plotted):
    selection = jf.select([jf.Structural()], Y)
    figure = plotted(selection)
    assert len(figure.axes) == 1 and figure.get_suptitle() == str(selection.best.family)
    assert "trend" in selection.best.to_frame()


@pytest.mark.slow
def test_a_glm_shows_its_mean_and_its_link(plotted):
    family = jf.DynamicGLM(jf.components.Trend(), exposure=50.0)
    fit = jf.fit(family, np.round(100 + 5 * Y), start={"trend_var": jf.fixed(0.01)})
    assert drawn(fit) == ["data", "signal, on the log scale"]
    mean = plotted(fit).axes[0].lines[1].get_ydata()
    assert_allclose(mean, 50 * np.exp(fit.to_frame()["signal"]))


def test_what_the_figures_point_out(plotted):
    assert legend(plotted(jf.auto(Y)).axes[0])[1] == "One-step prediction and 95% band"
    scores = plotted(jf.backtest(jf.auto, Y, 1, 2)).axes[-1]
    assert [x for x in scores.get_xticks() if 0.5 <= x <= 1.5] == [1]
    assert scores.lines[0].zorder > scores.lines[1].zorder
    level, *chances = plotted(jf.monitor.run(BOTH.other.diff() + 50 * (DAYS[29] < DAYS))).axes
    assert legend(level)[2:] == ["Alarm", "Start of change"]
    assert all(x.get_ylim() == (-0.03, 1.03) for x in chances)
    paths = jf.adaptive.least_squares(Y, BOTH[["other"]].mul([1e-3] * 3 + [1] * 37, axis=0))
    assert np.ptp(plotted(paths).axes[0].get_ylim()) < 10
