from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxfilter as jf
from jaxfilter.families.factor.family import layout_of
from jaxfilter.families.family import Sample

FED = Path(sm.__file__).parent / "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US"
MONTHLY = ["CPIAUCSL", "UNRATE", "PAYEMS", "RSAFS", "TTLCONS", "TCU"]
QUARTERLY = ["GDPC1", "ULCNFB"]
REAL = ["UNRATE", "PAYEMS", "TCU", "GDPC1"]


def vintage(day, since="2009"):
    """The New York Fed's data, as growth rates."""
    table = pd.read_csv(FED / f"2016-{day}.csv")
    table.index = pd.PeriodIndex(table.pop("Date").tolist(), freq="M")
    logs = 100 * np.log(table[MONTHLY + QUARTERLY])
    return pd.concat([logs[MONTHLY].diff(), logs[QUARTERLY].diff(3)], axis=1)[since:]


def peer(y, **options):
    options = {"factors": 1, "factor_orders": 1, "standardize": False} | options
    return sm.tsa.DynamicFactorMQ(y, k_endog_monthly=len(MONTHLY), **options)


def with_blocks(y):
    factors = {name: ["all", "real"][: 1 + (name in REAL)] for name in y}
    return peer(y, factors=factors, factor_orders=2, factor_multiplicities={"all": 2})


def drawn(seed):
    rng = np.random.default_rng(seed)
    return {
        "mean": np.zeros(8),
        "loadings": rng.normal(size=(8, 2)),
        "ar": 0.2 * rng.normal(size=(2, 2, 2)),
        "factor_cov": np.array([[1, 0.3], [0.3, 0.8]]) * rng.uniform(0.5, 1),
        "loadings_real": rng.normal(size=(4, 1)),
        "ar_real": 0.3 * rng.normal(size=(2, 1, 1)),
        "factor_cov_real": rng.uniform(0.5, 1, (1, 1)),
        "idiosyncratic_ar": rng.uniform(-0.6, 0.6, 8),
        "idiosyncratic_var": rng.uniform(0.5, 1, 8),
    }


def for_peer(p):
    own = dict(zip(REAL, p["loadings_real"], strict=True))
    loadings = [
        np.append(row, own.get(x, []))
        for x, row in zip(MONTHLY + QUARTERLY, p["loadings"], strict=True)
    ]
    ar = np.hstack(list(p["ar"])), p["ar_real"]
    roots = np.linalg.cholesky(p["factor_cov"])[np.tril_indices(2)], p["factor_cov_real"] ** 0.5
    return np.concatenate(
        [*map(np.ravel, (*loadings, *ar, *roots)), p["idiosyncratic_ar"], p["idiosyncratic_var"]]
    )


FAMILY = jf.DynamicFactor(2, 2, quarterly=QUARTERLY, blocks={"real": REAL})


def test_the_e_step_has_the_likelihood_and_gradient_of_statsmodels():
    y, params, direction = vintage("06-29"), drawn(0), drawn(1) | {"mean": np.linspace(1, 2, 8)}
    y.iloc[20:23, 1] = y.iloc[:7, 3] = np.nan
    family = FAMILY.for_sample(Sample(y.to_numpy()[None], 1, 8, tuple(y), None, None))

    @jax.jit
    def e_step(params):
        found = family.expectation(params, y.to_numpy()[None], None)
        return found.log_likelihood, jax.jvp(found.complete, (params,), (direction,))[1]

    def theirs(step):
        moved = jax.tree.map(lambda x, d: x + step * d, params, direction)
        return with_blocks(y - moved["mean"]).loglike(for_peer(moved))

    value, slope = e_step(params)
    assert layout_of(family, 8, family.gappy).kept == (1,)
    assert_allclose(value, theirs(0), rtol=1e-10)
    assert_allclose(slope, (theirs(1e-5) - theirs(-1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_the_nowcast_and_its_news_are_those_of_statsmodels():
    old, new, params = vintage("06-29"), vintage("07-29"), drawn(0)
    fit = jf.fit(FAMILY, old, start=jax.tree.map(jf.fixed, params))
    news = fit.news(new, series="GDPC1", at="2016Q3")
    before, after = (with_blocks(y).smooth(for_peer(params)) for y in (old, new))
    right = after.news(
        before, impact_date="2016-09", impacted_variable="GDPC1", revisions_details_start=True
    )
    assert_allclose(fit.log_likelihood, before.llf, rtol=1e-10)
    assert_allclose(news.before, right.prev_impacted_forecasts["GDPC1"].item(), atol=1e-8)
    assert_allclose(news.after, right.post_impacted_forecasts["GDPC1"].item(), atol=1e-8)
    frame = news.to_frame()
    for kind, table in (
        ("news", right.details_by_update),
        ("revision", right.revision_details_by_update),
    ):
        ours = frame[frame["kind"] == kind]
        theirs = pd.DataFrame(
            table[["weight", "impact"]].to_numpy(),
            pd.MultiIndex.from_arrays([table.index.get_level_values(x) for x in (0, 1)]),
        )
        assert len(ours) == len(theirs) > 5
        assert_allclose(ours[["weight", "impact"]], theirs.loc[ours.index], atol=1e-8)
    assert_allclose(news.impacts.sum(), news.after - news.before, atol=1e-10)
    factors = fit.components()["factors"].to_frame()["mean"]
    assert list(factors) == ["factor[0]", "factor[1]", "real"]
    assert_allclose(factors, before.factors.smoothed, atol=1e-8)


@pytest.mark.slow
def test_em_passes_the_maximum_of_statsmodels(tmp_path):
    y, family = vintage("06-29", "2000"), jf.DynamicFactor(1, quarterly=QUARTERLY)
    # Its EM also fits the prior. Its L-BFGS goes on with the stationary one, which is ours.
    by_em = peer(y, standardize=True).fit(disp=False, return_params=True)
    options = {"method": "lbfgs", "maxiter": 100, "disp": False, "cov_type": "none"}
    theirs = (
        peer(y, standardize=True).fit(by_em, **options).llf - (y.count() * np.log(y.std())).sum()
    )
    fit = jf.fit(family, y, optimizer=jf.EM())
    assert fit.converged and fit.log_likelihood >= theirs
    jf.save(fit, tmp_path / "fit.json")
    assert str(jf.load(tmp_path / "fit.json").family) == str(family)


@pytest.mark.slow
def test_plain_em_never_falls_and_ends_at_a_maximum():
    y, family = vintage("06-29", "2007")[MONTHLY], jf.DynamicFactor(1)
    plain = jf.EM(accelerate=False, finish=False, tolerance=1e-7)
    fit = jf.fit(family, y, optimizer=plain, max_steps=3000)
    assert (np.diff(fit.history[: fit.steps]) > 0).all()
    p = jax.tree.map(np.ravel, fit.params)
    parts = (
        p["loadings"],
        p["ar"],
        p["factor_cov"] ** 0.5,
        p["idiosyncratic_ar"],
        p["idiosyncratic_var"],
    )
    further = peer(y - p["mean"]).fit(
        np.concatenate(parts), method="lbfgs", disp=False, cov_type="none"
    )
    assert_allclose(fit.log_likelihood, further.llf, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"quarterly": ["GDP"]}, lambda y: y, "no column 'GDP'.*GDPC1"),
        ({"quarterly": ["TCU"]}, lambda y: y, "NaN in all but the last month"),
        ({"quarterly": QUARTERLY}, lambda y: y.shift(-2), "March, June"),
        ({"blocks": {"one": ["TCU"]}}, lambda y: y, "more series than factors"),
        ({}, lambda y: y.assign(TCU=np.nan), "'TCU' has 0 values"),
    ],
)
def test_wrong_arguments(options, change, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(jf.DynamicFactor(1, **options), change(vintage("06-29")))
