"""Examples 1 and 4, against values from an independent NumPy program with 300 runs."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from jaxfilter.app.cli import main

CONFIG = Path(__file__).parents[2] / "configs" / "cipra.toml"


@pytest.mark.slow
def test_examples_agree_with_an_independent_computation(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    settings = "settings={runs=300, long_runs=300, long_rows=230}"
    arguments = ["run", str(CONFIG), "--set", settings, "--out", str(tmp_path)]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    last = pd.read_csv(tmp_path / "series.csv").query("example == 'Example 1' and t == 230")
    means, spreads = np.array([[0.487, 0.102, -0.203, 0.785], [0.059, 0.023, 0.155, 0.054]])
    assert (np.abs(last["mean"] - means) < 4 * spreads * np.sqrt(2 / 300)).all()
    np.testing.assert_allclose(last["std"], spreads, rtol=4 / np.sqrt(300))
    filled = json.loads((tmp_path / "summary.json").read_text())["filled_error_std"]
    np.testing.assert_allclose(list(filled.values()), [0.990, 2.018], rtol=4 / np.sqrt(300 * 105))
