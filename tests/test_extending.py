"""The protocols as an outsider uses them. The three examples come from the manual itself."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfilter as jf
from jaxfilter.app.cli import main

PAGE = (Path(__file__).parent.parent / "docs" / "extending.md").read_text(encoding="utf-8")
CLASSES = {name: code for code, name in re.findall(r"^(class (\w+).*?)\n(?=\S)", PAGE, re.S | re.M)}
HEADER = "import jax\nimport jax.numpy as jnp\nimport jaxfilter as jf\n"
KEY, Y = jax.random.key(0), np.array([0.5, -0.3, np.nan, 1.2, 0.8])
PAIR = jf.LinearGaussian(
    transition=[[0.8, 0.3], [-0.2, 0.6]],
    transition_cov=[[1, 0.3], [0.3, 0.5]],
    observation=[1, 0.5],
    observation_cov=1,
    initial_cov=np.eye(2),
)


def own(name):
    names = {}
    exec(HEADER + CLASSES[name], names)
    return names[name]


def test_the_examples_are_short_and_use_no_private_name():
    assert set(CLASSES) == {"GaussianParticle", "Cycle", "Logistic"}
    assert all(len(code.strip().splitlines()) < 40 for code in CLASSES.values())
    assert not re.search(r"\._|jaxfilter\.", "".join(CLASSES.values()))


@pytest.mark.parametrize(
    "base", [jf.Method, jf.Model, jf.Family, jf.Component, jf.dist.Distribution]
)
def test_abstract_methods_are_enforced(base):
    with pytest.raises(TypeError, match="abstract"):
        type("Unfinished", (base,), {})()


def test_a_users_smoother_gets_readout_save_and_quantiles():
    options = {"readout": [[1.0, -2.0]], "save": "var", "quantiles": [0.9]}
    found = jf.smooth(PAIR, Y, own("GaussianParticle")(40_000), key=KEY, **options)
    exact = jf.smooth(PAIR, Y, **options)
    error = 4 * (3 / 40_000) ** 0.5  # about a third of the particles count, over a few time steps
    assert found.cov is None and found.mean.shape == (5, 1)
    assert (np.abs(found.mean - exact.mean) < error * exact.std).all()
    np.testing.assert_allclose(found.var, exact.var, rtol=2**0.5 * error)
    np.testing.assert_allclose(found.quantiles[..., 0], found.mean + 1.2815516 * found.std)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=error)


class Variances(jf.Method):
    def start(self, model, key):
        return jnp.zeros(2)

    def step(self, model, belief, y, t):
        return belief + 1, jf.Estimate(belief, None, 0.0, var=belief + 4)

    def smooth(self, model, y, key, save):
        return jf.scan(self, model, self.start(model, key), y, lambda *kept: kept[2])[2]


def test_an_estimate_may_give_variances_alone():
    expected = np.outer(np.arange(4, 9), [1, 1])
    for verb in (jf.filter, jf.smooth):
        result = verb(PAIR, Y, Variances(), quantiles=[0.5])
        assert result.cov is None and result.quantiles.shape == (5, 2, 1)
        np.testing.assert_array_equal(result.var, expected)
    assert jf.step(PAIR, jf.start(PAIR, Variances()), 0.0)[1].var.tolist() == [4, 4]
    with pytest.raises(ValueError, match="no covariances"):
        jf.smooth(PAIR, Y, Variances(), readout=[[1, 1]])


def test_a_users_component_is_statsmodels_cycle():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    family = jf.Structural(trend=1) + own("Cycle")(11.0)
    params = {"trend_var": 0.2, "cycle_var": 0.5, "damping": 0.8, "noise_var": 1.0}
    fit = jf.fit(family, y, start={name: jf.fixed(value) for name, value in params.items()})
    options = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    theirs = UnobservedComponents(y, "local level", use_exact_diffuse=True, **options)
    prior = type(theirs.ssm.initialization)(3)
    prior.set(0, "diffuse")
    prior.set((1, 3), "stationary")
    theirs.ssm.initialization = prior
    exact = theirs.smooth([1.0, 0.2, 0.5, 2 * np.pi / 11, 0.8])
    assert fit.log_likelihood == pytest.approx(exact.llf_obs.sum(), abs=1e-9)
    np.testing.assert_allclose(fit.components()["cycle"].mean, exact.cycle.smoothed, atol=1e-9)
    np.testing.assert_allclose(fit.components()["cycle"].var, exact.cycle.smoothed_cov, atol=1e-9)
    with pytest.raises(ValueError, match="twice"):
        family + own("Cycle")(5.0)


class Autoregression(jf.Model):
    phi: float
    state_size = observation_size = 1

    def default_method(self):
        return jf.Extended()

    def as_state_space(self, dtype):
        return jf.StateSpace(
            initial=jf.dist.Normal(),
            transition=lambda x, v, t: self.phi * x + v,
            transition_noise=jf.dist.Normal(),
            observation=lambda x, t: jf.dist.Normal(x),
        )


def linear(phi):
    arrays = {"transition_cov": 1, "observation": 1, "observation_cov": 1, "initial_cov": 1}
    return jf.LinearGaussian(transition=phi, **arrays)


class Autoregressions(jf.Family):
    def parameters(self, series):
        return {"phi": jf.bounded(0.0, -1.0, 1.0)}

    def build(self, params):
        return Autoregression(params["phi"])

    def initial_guesses(self, y, fixed):
        return [{"phi": 0.5}, {"phi": -0.5}]

    def readouts(self, params):
        return {"twice": np.array([2.0])}


def test_a_users_model_and_family():
    y = jf.simulate(Autoregression(0.7), 40, key=KEY).observations
    fit = jf.fit(Autoregressions(), y)
    phi = fit.params["phi"]
    assert abs(jax.grad(lambda phi: jf.log_likelihood(linear(phi), y))(phi)) < 1e-3
    exact = jf.smooth(linear(phi), y)
    np.testing.assert_allclose(fit.components()["twice"].mean, 2 * exact.mean[:, 0], atol=1e-9)
    on_grid = jf.log_likelihood(fit.model, y, jf.Grid(400, (-10, 10)))
    assert on_grid == pytest.approx(float(exact.log_likelihood), abs=0.01)
    assert "phi" in fit.summary()


@pytest.mark.parametrize("smooth_draws", [True, False])
def test_a_users_distribution_has_the_right_gradient(smooth_draws):
    law = type("Law", (own("Logistic"),), {"reparameterised": smooth_draws})

    def slope(method, key=None):
        def likelihood(scale):
            model = jf.StateSpace(
                initial=jf.dist.Normal(),
                transition=lambda x, v, t: x / 2 + v,
                transition_noise=law(0.0, scale),
                observation=lambda x, t: law(x, 0.5),
            )
            return jf.log_likelihood(model, Y, method, key=key)

        return jax.grad(likelihood)(0.4)

    draws = jf.replicate(lambda key: slope(jf.Particle(2000), key), 20, key=KEY)
    exact = slope(jf.Grid(400, (-9, 9)))
    assert abs(draws.mean() - exact) < 4 * draws.std(ddof=1) / 20**0.5 < 0.1 * abs(exact)


STUDY = """
task = "study"
model = "stochastic_volatility"
steps = 10
replications = 40
measures = ["smoother_rmse"]
params = {phi = 0.9, sigma = 0.5, beta = 1.0}
[methods.grid]
n = 100
bounds = [-8, 8]
"""


@pytest.mark.slow
def test_a_study_config_names_a_users_method(tmp_path, monkeypatch):
    (folder := tmp_path / "work").mkdir()
    (folder / "my_filters.py").write_text(HEADER + CLASSES["GaussianParticle"], encoding="utf-8")
    table = re.search(r"```toml\n(.*?)```", PAGE, re.S)[1]
    (folder / "study.toml").write_text(STUDY + table)
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["run", "work/study.toml", "--out", "out"])
    assert result.exit_code == 0, result.output
    errors = pd.read_csv("out/series.csv").set_index("method")["mean"]
    assert errors["gaussian"] == pytest.approx(errors["grid"], rel=0.05)
    assert CliRunner().invoke(main, ["run", "out/config.toml", "--out", "again"]).exit_code == 0


def test_mistakes_in_a_users_parts_are_refused():
    diffuse = jf.Structural().build({"trend_var": 1.0, "noise_var": 1.0})
    with pytest.raises(ValueError, match="proper prior"):
        jf.filter(diffuse, Y, own("GaussianParticle")(), key=KEY)
    with pytest.raises(ValueError, match=r"as \(3, 1\)"):
        jf.filter(type("Wrong", (Autoregression,), {"state_size": 3})(0.5), Y)
    joint = {"log_prob": lambda self, x: -x @ x, "variance": np.ones(2)}
    with pytest.raises(TypeError, match="covariance"):
        type("Joint", (own("Logistic"),), joint)(np.zeros(2), 1.0).covariance()
