import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxfilter as jf
from tests.forecasting.test_auto import quarterly
from tests.labelled.test_frames import drawn

Y = quarterly(0) + 10
X = pd.DataFrame({"price": np.random.default_rng(3).normal(size=32)}, Y.index)
FAMILY = jf.Structural(regressors=X)
KINDS = [jf.auto, pytest.param(FAMILY, marks=pytest.mark.slow, id="family")]


@pytest.mark.parametrize("family", KINDS)
def test_it_equals_separate_fits(family):
    frame = jf.backtest(family, Y, horizon=3, origins=4, step=2, coverage=0.8).to_frame()
    assert list(frame.index.unique("origin")) == list(Y.index[[22, 24, 26, 28]])
    for origin, own in frame.groupby("origin"):
        fit = jf.auto(Y[:origin]) if family is jf.auto else jf.fit(family, Y[:origin])
        right = fit.forecast(3).to_frame(0.8)[["mean", "lower", "upper"]]
        assert_allclose(own[list(right)], right, rtol=1e-5)
        assert_array_equal(own["actual"], Y[right.index])


@pytest.mark.parametrize("family", KINDS)
def test_later_rows_move_no_forecast(family):
    """The change would alter the transform, the scale and the starts, if they were seen."""
    changed = Y.where(Y.index <= Y.index[26], -1000 * Y)
    before, after = (
        jf.backtest(family, y, horizon=3, origins=4, step=2).to_frame().drop(columns="actual")
        for y in (Y, changed)
    )
    assert_array_equal(before[:9], after[:9])
    assert (before["mean"][9:] != after["mean"][9:]).all()


def test_the_scores_by_their_definitions():
    y = Y - 10
    y.iloc[[25, 30]] = np.nan
    found = jf.backtest(jf.auto, y, horizon=5, origins=3)
    frame, terms = found.to_frame(), []
    for (origin, time), row in frame.dropna().iterrows():
        past = y[:origin]
        source = past[past.index.quarter == time.quarter].dropna()
        years, changes = time.year - source.index[-1].year, past.diff(4)
        assert row["naive"] == source.iloc[-1]
        deviations = (
            (row["upper"] - row["mean"]) / norm.ppf(0.975),
            np.sqrt(years * (changes**2).mean()),
        )
        terms.append([])
        for mean, std in zip(row[["mean", "naive"]], deviations, strict=True):
            miss = abs(row["actual"] - mean)
            z = miss / std
            crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
            smape = 200 * miss / (abs(row["actual"]) + abs(mean))
            terms[-1].append([miss / changes.abs().mean(), smape, crps, z < 1.96])
    assert_allclose(found.scores, np.mean(terms, 0), rtol=1e-4)
    assert list(found.scores_by("step").index) == [1, 2, 3, 4, 5] and drawn(found)[0] == "y"


def test_a_panel_of_unequal_lengths():
    panel = {"long": Y, "short": Y[:7], "none": Y[:3]}
    with pytest.warns(UserWarning, match="room for 0 of the 4 origins"):
        found = jf.backtest(jf.auto, panel, horizon=3, origins=4)
    frame = found.to_frame()
    assert_allclose(frame.loc["long"], jf.backtest(jf.auto, Y, 3, 4).to_frame())
    assert len(frame.loc["short"]) == 2 * 3 and list(found.failures) == ["none"]
    with pytest.raises(ValueError, match="room for 2 of the 4 origins"):
        jf.backtest(jf.auto, Y[:7], 3, 4)


@pytest.mark.slow
def test_a_family_on_a_panel_in_float32():
    panel = {"a": Y[:29], "late": Y[5:25] * 1e4, "flat": Y[:9] * 0 + 2, "brief": Y[:2]}
    with jax.enable_x64(False), pytest.warns(UserWarning):
        fits = jf.fit_panel(FAMILY, panel)
        ahead = fits.forecast(3)
    with pytest.warns(UserWarning, match="Matched"):
        right = [jf.fit(FAMILY, panel[name]) for name in ("a", "late")]
    for at, name in enumerate(("a", "late")):
        assert_allclose(fits[name].log_likelihood, right[at].log_likelihood, atol=1e-3)
        assert_allclose(ahead.to_frame().loc[name], right[at].forecast(3).to_frame(), rtol=1e-2)
    assert (ahead.mean[2] == 2).all() and "too few" in fits.failures["brief"]
    assert drawn(ahead) == ["a", "late", "flat"]


def test_series_and_origins_that_fail_are_counted_apart():
    panel = {"a": Y, "zero": Y.mask(Y.index == Y.index[28], 0), "one": Y[:1]}
    with pytest.warns(UserWarning, match="1 of the 3 series and 1 of the 8 origins; see"):
        found = jf.backtest(jf.auto, panel, 3, 4, log=True)
    assert list(found.failures) == ["one", ("zero", "2007-01-01")]
    assert "1 of the 8 origins. For 'one', with 1 row and a horizon of 3" in str(found)
    with pytest.raises(ValueError, match="none of the origins; for the origin 2006-04-01, log"):
        jf.backtest(jf.auto, -Y, 3, 4, log=True)
