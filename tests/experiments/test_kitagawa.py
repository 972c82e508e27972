"""The two cheapest experiments run; the others' configs are checked against their functions."""

import inspect
import json
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxfilter.app.cli import main
from jaxfilter.app.functions import load_function
from jaxfilter.app.loading import load_config

CONFIGS = Path(__file__).parents[2] / "configs" / "kitagawa"


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def summary(name, settings, folder):
    arguments = ["run", str(CONFIGS / f"{name}.toml"), "--set", f"settings={settings}"]
    result = CliRunner().invoke(main, [*arguments, "--out", str(folder)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert (folder / "figure.png").exists()
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_config_gives_every_argument(path):
    config = load_config(path)
    arguments = inspect.signature(load_function(config.function)).parameters
    assert set(arguments) == {"seed", *config.settings}


def test_one_step_follows_the_exact_distributions(tmp_path):
    stages = summary("one_step", "{particles = 2000, observation = 2.0}", tmp_path)["stages"]
    # Kolmogorov's 99.9% point. The weights leave an effective sample of over a third.
    limit = 1.95 / (2000 / 3) ** 0.5
    assert len(stages) == 5
    assert all(stage["largest_cdf_error"] < limit for stage in stages.values())
    assert stages["resampled filter"]["distinct"] < stages["filter"]["distinct"] == 2000


@pytest.mark.slow
def test_ancestors_die_out_fastest_under_multinomial_resampling(tmp_path):
    counts = summary("ancestors", "{particles = 200, rows = 50}", tmp_path)["distinct"]
    always, by_ess = counts["multinomial, always"], counts["systematic, by ESS"]
    assert 1 <= always["n=50"] < always["n=10"] < by_ess["n=10"] <= 200
