"""The tasks whose configs name a function: ``model`` and ``function``."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxfilter.app.tasks.model import figure

MODEL = 'task = "model"\nfile = "nile"\n'
OWN = MODEL + 'model = "own.py:build"\n'
GROWTH = MODEL + 'model = "nonlinear_growth"\n'
PARTICLE = 'method = {name = "particle", n = 10}\n'
LEVEL = """
import jaxfilter as jf
def build(q, r):
    return jf.LinearGaussian(
        transition=1.0, transition_cov=q, observation=1.0, observation_cov=r, diffuse=True
    )
"""
LATE_ERROR = """import jaxfilter as jf
def build():
    normal = jf.dist.Normal()
    return jf.StateSpace(initial=normal, transition_noise=normal, transition=lambda x, v, t: x + v,
        observation=lambda x, t: absent)
"""


@pytest.fixture
def job(command, monkeypatch):
    """Write a config and its code to a folder of their own, and run the config."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(config, source="", code=0):
        Path("job").mkdir(exist_ok=True)
        Path("job/job.toml").write_text(config)
        Path("job/own.py").write_text(source)
        return command("run", "job/job.toml", "--out", "o", code=code)

    return run


@pytest.mark.slow
def test_own_model_is_fitted_and_reruns(job, command):
    job(OWN + "forecast = 2\nparams = {r = 15098.5}\nstart = {q = {positive = 1000}}", LEVEL)
    summary, series = json.loads(Path("o/summary.json").read_text()), pd.read_csv("o/series.csv")
    assert summary["params"] == pytest.approx({"q": 1469.2}, rel=1e-3)
    assert summary["log_likelihood"] == pytest.approx(-633.4646, abs=1e-4)
    assert list(series["time"]) == list(range(1871, 1973))
    last = [series["filtered"][99], series["smoothed"][99], series["forecast"][101]]
    np.testing.assert_allclose(last, 798.4, atol=0.1)
    command("run", "o/config.toml", "--out", "again")
    assert Path("again/series.csv").read_bytes() == Path("o/series.csv").read_bytes()


def test_built_in_model_turns_warnings_into_notes(job):
    assert job(GROWTH + PARTICLE).count("Note: At some time, fewer than 2 particles") == 1
    series = pd.read_csv("o/series.csv")
    assert (series["smoothed_lower"] <= series["smoothed_upper"]).all()


@pytest.mark.parametrize(
    ("config", "source", "message"),
    [
        (MODEL + 'model = "nonlinear"', "", "did you mean 'nonlinear_growth'"),
        (MODEL + 'model = "own.py"', "", "Name the function too"),
        (MODEL + 'model = "own.py:"', "", "names no function"),
        (MODEL + 'model = "absent.py:build"', "", "There is no Python file"),
        (MODEL + 'model = "absent.module:build"', "", "No module named 'absent'"),
        (OWN, "def bild(): pass", "did you mean 'bild'"),
        (OWN, "\ndef build(:", "own.py, line 2: SyntaxError"),
        (OWN, "def build():\n    1 / 0", "own.py, line 2: ZeroDivisionError"),
        (OWN, "raise SystemExit(3)", "own.py, line 1: SystemExit"),
        (OWN, "def build(): return 3", "must return a model"),
        (OWN + PARTICLE, LATE_ERROR, "own.py, line 5: NameError"),
        (OWN + "params = {q = 1}", LEVEL, "missing 1 required positional argument: 'r'"),
        (OWN + "params = {q = 1}\nstart = {q = 1}", LEVEL, "in both"),
        (OWN + "start = {q = {bounded = [1, 2]}}", LEVEL, "Start 'q': write a number"),
        (OWN + "start = {q = {positive = -1}}", LEVEL, "Start 'q'"),
        (GROWTH, "", "needs a [method] table"),
        (GROWTH.replace("nile", "macro") + PARTICLE, "", "observes 1 column"),
        (GROWTH + "method = {n = 3}", "", "needs a name"),
        (GROWTH + 'method = {name = "partical"}', "", "did you mean 'particle'"),
        (GROWTH + 'method = {name = "grid"}', "", "needs the key 'n'"),
        (GROWTH + 'method = {name = "grid", n = 9, bound = 1}', "", "did you mean 'bounds'"),
        (GROWTH + 'method = {name = "grid", n = "many"}', "", "Method 'grid': n must"),
        (GROWTH + 'method = {name = "grid", n = 10001}', "", "over 10,000"),
        (GROWTH + 'method = {name = "kalman"}', "", "LinearGaussian"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_model(job, config, source, message):
    assert message in job(config, source, code=2)
    assert not Path("o").exists()


FUNCTION = 'task = "function"\nfunction = "own.py:run"\nseed = 7\n'


def test_function_gets_its_settings_and_its_neighbours(job):
    Path("job").mkdir()
    Path("job/neighbour_of_own.py").write_text("FACTOR = 6")
    source = (
        "from neighbour_of_own import FACTOR\n"
        "def run(seed, word): return {'lines': [word], 'summary': {'answer': FACTOR * seed}}"
    )
    assert job(FUNCTION + "settings = {word = 'hello'}", source).startswith("hello\n")
    assert json.loads(Path("o/summary.json").read_text())["answer"] == 42


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("None", "must return a dict"),
        ("{'table': 3}", "must be a DataFrame"),
        ("{'summary': {'a': {1}}}", "not JSON serializable"),
        ("{'figures': {'sub/a.png': Figure()}}", "names such as"),
    ],
)
def test_bad_return(job, returned, message):
    source = f"from matplotlib.figure import Figure\ndef run(seed): return {returned}"
    assert message in job(FUNCTION, source, code=2)


def test_a_panel_is_titled_by_its_state_s_own_name_or_else_its_number():
    paths = ["x['S']", "x.position[1]", "x['cases'].young", "x[3]"]
    names = {f"_{number}": path for number, path in enumerate(paths, 1)}
    headings = ["data", *(kind + ending for kind in ("filtered", "smoothed") for ending in names)]
    past = pd.DataFrame(1.0, range(3), headings)
    panels = figure.draw("title", {"": "y"}, names, past, past[:0], 0.95).axes[1:]
    titles = [axes.get_title("left") or axes.get_title() for axes in panels]
    assert titles == [f"State {name}: modes" for name in ("S", "position[1]", "cases.young", "4")]
