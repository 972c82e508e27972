import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter.app.loading import load_config
from jaxfilter.app.tasks.study import plan, run
from jaxfilter.app.tasks.study.statistics import describe
from jaxfilter.app.tasks.study.trials import Scores, Trials

EXAMPLE = str(Path(__file__).parents[2] / "configs" / "study.toml")
WALK = """
import math
import jaxfilter as jf

def build(mean, growth):
    return jf.StateSpace(
        initial=jf.dist.Normal(mean, 1.0),
        transition=lambda x, v, t: math.fabs(growth) * x + v,  # needs a plain number
        transition_noise=jf.dist.Normal(0.0, 1.0),
        observation=lambda x, t: jf.dist.Normal(x, 1.0),
    )
"""
STUDY = """
task = "study"
model = "walk.py:build"
steps = 2
replications = 2000
measures = ["filter_last", "filter_mae", "smoother_mae", "prediction_last"]
params = { mean = 3.0 }
sweep = { growth = [1.0, 1e200] }
methods = { extended = {}, "=$twin$" = { name = "extended" } }
"""


@pytest.fixture
def walk(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("walk.py").write_text(WALK)
    Path("walk.toml").write_text(STUDY)


@pytest.mark.slow
def test_a_random_walk_has_the_errors_of_theory(command, walk):
    printed = command("run", "walk.toml", "--out", "out")
    table = pd.read_csv("out/series.csv")
    assert len(table) == len(json.loads(Path("out/summary.json").read_text())["rows"]) == 16
    assert len(list(Path("out").glob("*.png"))) == 4
    assert list(load_config(Path("out/config.toml")).methods) == ["extended", "=$twin$"]

    good = table[table["param_growth"] == 1].set_index(["method", "measure"])
    variances = {
        "filter_last": [5 / 8],
        "filter_mae": [2 / 3, 5 / 8],
        "smoother_mae": [1 / 2, 5 / 8],
        "prediction_last": [13 / 8],
    }
    for measure, rows in variances.items():
        row = good.loc["extended", measure]
        expected = np.mean(np.sqrt(2 / np.pi * np.array(rows)))
        assert abs(row["mean"] - expected) < 4 * row["standard_error"]
    # The same method on the same data.
    twin = good.loc["'=$twin$"]
    assert (twin[["difference_lower", "difference_upper", "failures"]] == 0).all(axis=None)
    assert (twin["pairs"] == 2000).all() and (twin["seconds"] > 0).all()

    bad = table[table["param_growth"] > 1]
    assert (bad["failures"] == 2000).all() and bad["mean"].isna().all()
    assert "'extended' failed in 2,000 of 4,000 runs: " in printed
    assert "Every replication failed" in command(
        "run", "walk.toml", "--set", "sweep={growth=[1e200]}", code=1
    )


def test_chunks_change_nothing_and_a_sweep_builds_the_model_once():
    builds = []

    def build(state_var):
        builds.append(state_var)
        return jf.examples.nonlinear_growth(state_var)

    def errors(chunk, variances):
        options = {"steps": 3, "replications": 11, "measures": ["filter_rmse"], "chunk": chunk}
        trials = Trials(build, key=jax.random.key(1), **options)
        scores = [
            trials.score(jf.Particle(3), trials.simulate({"state_var": variance}))
            for variance in variances
        ]
        # Three particles collapse, which is a doubt and no failure.
        assert jf.Status.WEIGHTS_COLLAPSED in scores[0].statuses["filter_rmse"]
        return [score.errors["filter_rmse"] for score in scores]

    whole, other = errors(11, [1.0, 9.0])
    assert len(builds) == 2  # to simulate, and to filter
    assert np.isfinite(whole).all() and (whole != other).all()
    np.testing.assert_allclose(errors(4, [1.0])[0], whole, rtol=1e-10)


def test_how_failures_enter_each_statistic():
    errors, baseline = np.array([1, 2, 6, np.nan, np.nan]), np.array([np.nan, 1, 3, 1, np.nan])
    row = describe(errors, np.array([0, jf.Status.WEIGHTS_COLLAPSED, 0, 4, 4]), baseline, 0.9)
    assert (row["failures"], row["doubts"], row["pairs"]) == (2, 1, 2)
    assert (row["mean"], row["median"], row["difference"]) == (3, 6, 2)
    assert (row["median_lower"], row["median_upper"]) == (1, np.inf)
    for name, values in (("mean", [1, 2, 6]), ("difference", [1, 3])):
        expected = stats.ttest_1samp(values, 0).confidence_interval(0.9)
        assert (row[f"{name}_lower"], row[f"{name}_upper"]) == pytest.approx(expected)


def test_a_failure_never_improves_a_median():
    values = np.array([0.7, 0.8, 0.9, np.nan, np.nan])
    errors = dict.fromkeys(["filter_rmse", "filter_coverage", "log_likelihood"], values)
    scores = Scores(errors, dict.fromkeys(errors, np.zeros(5)), 0.0, 0.0)
    assert [row["median"] for row in run._rows({}, {"m": scores}, 0.9)] == [0.9, 0.7, 0.7]


@pytest.mark.parametrize("count", [20, 1001])
def test_the_interval_of_the_median(count):
    errors = np.random.default_rng(0).exponential(size=count)
    row = describe(errors, np.zeros(count), None, 0.95)
    expected = stats.quantile_test(errors).confidence_interval(0.95)
    assert (row["median_lower"], row["median_upper"]) == tuple(expected)


def test_the_example_and_a_product_of_lists():
    config = load_config(Path(EXAMPLE), ["sweep={a=[1, 2], b=['x', 'y']}"])
    assert [tuple(point.values()) for point in plan.sweep_points(config)] == [
        (1, "x"),
        (1, "y"),
        (2, "x"),
        (2, "y"),
    ]
    kinds = [type(method) for method in plan.named_methods(config).values()]
    assert kinds == [jf.Extended, jf.Unscented, jf.Particle, jf.Trellis]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("measures=rmse", "filter_rmse"),
        ("replications=1", "'replications'"),
        ("replications=10000000", "over 200,000,000, the limit"),
        ("sweep={state_var=1.0}", "must be a list"),
        ("sweep={state_var=[1.0, 1.0]}", "twice"),
        ("sweep={noise_var=[1.0]}", "both [params] and [sweep]"),
        ("sweep={spread=[1.0]}", "spread"),
        (f"sweep={{a={list(range(40))}, b={list(range(40))}}}", "1,600 points"),
        ("methods={}", "1 to 20 methods"),
        ("methods={name='extended'}", "must be a table"),
        ("methods={extnded={}}", "did you mean 'extended'"),
        ("methods={kalman={}}", "Method 'kalman'"),
        ("methods={trellis={noise_points=3}}", "needs the key 'initial_points'"),
        ("methods={trellis={noise_points=9, initial_points=3, max_nodes=9000000}}", "the limit"),
        ("methods={particle={n=100000000}}", "the limit"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input(command, setting, message):
    assert message in command("run", EXAMPLE, "--set", setting, code=2)


@pytest.mark.parametrize(
    "method",
    ["name='extended'", "name='unscented'", "name='trellis', noise_points=3, initial_points=3"],
)
def test_the_model_task_takes_the_same_methods(command, method):
    Path("y.csv").write_text("y\n1.5\n2.5\n2.0\n3.5\n")
    Path("one.toml").write_text(
        f"task='model'\nmodel='stochastic_growth'\nfile='y.csv'\nforecast=1\nmethod={{{method}}}"
    )
    command("run", "one.toml", "--out", "out")
    table = pd.read_csv("out/series.csv")
    assert table["smoothed"][3] == pytest.approx(table["filtered"][3])
    assert np.isfinite(table["forecast"][4])
    assert ("smoothed_lower" in table) == ("trellis" not in method)
