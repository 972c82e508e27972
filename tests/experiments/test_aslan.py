"""Table 6 runs through the command line; the other parts take too long."""

import json
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxfilter.app.cli import main
from jaxfilter.app.loading import load_config

CONFIG = Path(__file__).parents[2] / "configs" / "aslan.toml"


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def run(settings, folder):
    arguments = ["run", str(CONFIG), "--set", f"settings={settings}", "--out", str(folder)]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_table_6_agrees_with_an_independent_computation(tmp_path):
    result = run('{replications=1000, particles=200, parts=["growth"]}', tmp_path)
    assert result.exit_code == 0, result.output
    assert (tmp_path / "tables.png").exists()
    ekf, sir = json.loads((tmp_path / "summary.json").read_text())["rows"]
    assert abs(ekf["mean"] - 2.6) < 4 * ekf["standard_error"]
    assert abs(sir["mean"] - 1.33) < 4 * sir["standard_error"]
    for row in (ekf, sir):
        assert row["failures"] == 0
        # With 1000 runs in all, the range is that of our own mean.
        width = row["typical_upper"] - row["typical_lower"]
        assert width == pytest.approx(row["mean_upper"] - row["mean_lower"], rel=0.1)


def test_the_config_names_every_part(tmp_path):
    result = run('{replications=1000, particles=200, parts=["none"]}', tmp_path)
    assert result.exit_code == 2
    assert ", ".join(load_config(CONFIG).settings["parts"]) + "." in result.stderr
