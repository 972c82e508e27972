import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfilter as jf
from jaxfilter.components import ARMA, Cycle, Holidays, Intervention, LocalLinearTrend, Seasonal
from jaxfilter.saving import codec, files
from tests.forecasting.test_auto import quarterly
from tests.labelled.test_aligning import X, Y, driven
from tests.test_crossing import METHODS, model

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


def again(value, path, **options):
    jf.save(value, path)
    return jf.load(path, **options)


def same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        is_key = jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)
        assert_array_equal(*(map(jax.random.key_data, (x, y)) if is_key else (x, y)), strict=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jf.fit(jf.Structural(regressors=X[6:]), Y[6:40]),
        lambda: jf.auto(quarterly(0).to_period()),
        lambda: jf.auto(quarterly(0).tz_localize("Europe/Prague")),
        lambda: jf.auto({1: quarterly(0), ("b", 2): quarterly(1, 20)}),
    ],
)
def test_a_loaded_fit_forecasts_exactly_as_the_saved_one(make, path):
    fit = make()
    loaded = again(fit, path)
    frames = (x.forecast(4).to_frame() for x in (loaded, fit))
    pd.testing.assert_frame_equal(*frames, check_exact=True)
    assert str(loaded) == str(fit)


@pytest.mark.parametrize(
    "family",
    [
        jf.ARIMA((1, 1, 1), (0, 1, 1, 4), regressors=X),
        jf.VARMA(1, 1),
        jf.Structural(2, 7.5, trend_noise=jf.dist.Cauchy(), initial_cov=1.0),
        (LocalLinearTrend(damped=True) + Cycle() + ARMA(1)).with_noise(jf.dist.StudentT(4.0)),
        jf.DynamicGLM(Seasonal(4) + Holidays("US", X.index) + Intervention(3), exposure=X**2),
    ],
    ids=str,
)
def test_every_family_is_data(family):
    plain = json.loads(json.dumps((writer := codec.Writer()).plain(family)))
    same(codec.Reader(writer.arrays).value(plain), family)


@pytest.mark.parametrize("name", METHODS)
def test_a_stream_is_whole(name, path):
    method = METHODS[name][0]
    state = jf.start(model(0.7, method), method, key=jax.random.key(0))
    same(again(state, path), state)


def test_states_go_on_as_if_never_saved(path):
    level = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
    state = jf.step(level, jf.start(level), 1.0)[0]
    same(jf.step(level, again(state, path), 2.0), jf.step(level, state, 2.0))
    for at, state in enumerate([jf.adaptive.start_least_squares(2), jf.monitor.start()]):
        same(again(state, path.with_suffix(f".{at}")), state)


def test_code_is_not_saved_but_given_back(path):
    fit = jf.fit(driven, Y.to_numpy()[6:40], start={"b": 1.0}, inputs=X.to_numpy()[6:40])
    with pytest.raises(TypeError, match="function of your own; pass that as model="):
        again(fit, path)
    with pytest.raises(ValueError, match="not the one"):
        jf.load(path, lambda params: driven({"b": -params["b"]}))
    loaded, future = jf.load(path, driven), X.to_numpy()[40:43]
    assert_array_equal(*(x.forecast(3, inputs=future).mean for x in (loaded, fit)))


class Own(jf.Family):
    noise_var: float

    def parameters(self, series):
        return {"q": jf.positive(1.0)}

    def build(self, params):
        return jf.Structural().build({"trend_var": params["q"], "noise_var": self.noise_var})

    def initial_guesses(self, y, fixed):
        return [{}]


def test_a_family_of_ones_own_keeps_its_saved_numbers(path):
    fit = jf.fit(Own(2.0), Y, start={"q": jf.fixed(1.0)})
    assert_array_equal(again(fit, path, model=Own(5.0)).forecast(2).var, fit.forecast(2).var)


def resealed(text, change):
    body = {key: x for key, x in json.loads(text.replace(*change)).items() if key != "sha256"}
    head = {key: body.pop(key) for key in ("format", "format_version")}
    return json.dumps(head | {"sha256": files._digest(body)} | body)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "not a file from jf.save"),
        (lambda text: "[1]", "not a file from jf.save"),
        (lambda text: text.replace('"log": false', '"log": true'), "has been changed"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (lambda text: resealed(text, ('["Weighing"', '["os.system"')), "unknown class"),
        (lambda text: resealed(text, ('"_unit"', '"__class__"')), "wrong fields"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(damage, message, path):
    jf.save(jf.auto(quarterly(0)), path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        jf.load(path)


def test_saving_loses_nothing(path, monkeypatch):
    fit = jf.auto(quarterly(0))
    path.write_text("my notes")
    with pytest.raises(FileExistsError):
        jf.save(fit, path)
    assert path.read_text() == "my notes"
    path.unlink()
    jf.save(fit, path)
    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jf.save(fit.append([1.0]), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_float64_is_not_rounded_in_silence(path):
    jf.save(jf.start(model(0.7, jf.Kalman())), path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="saved in float64"):
        jf.load(path)


def test_the_files_of_format_1_open():
    """These records are never made again."""
    recorded = json.loads((HERE / "version-1" / "forecasts.json").read_text())
    for name, right in recorded.items():
        loaded = jf.load(HERE / "version-1" / f"{name}.json")
        if name.startswith("stream"):
            found = jf.forecast(model(0.7, loaded.method), loaded, 2)
        else:
            found = loaded.forecast(2)
        assert_allclose(np.ravel([found.mean, *found.interval()]), right, rtol=1e-9)


def test_a_monitor_is_saved_in_the_home_folder_as_a_fit_is(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    jf.save(jf.monitor.start(quiet_rows=700), "~/state.json")
    assert (tmp_path / "state.json").exists()
    assert jf.load_monitor("~/state.json").quiet_rows == 700
