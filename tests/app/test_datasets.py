import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets as originals

from jaxfilter.app import datasets
from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.bundled import load_dataset
from jaxfilter.app.tables.read import read_table


@pytest.mark.parametrize(
    ("name", "original", "season", "first", "following"),
    [
        ("nile", "nile", None, 1871, 1971),
        ("co2", "co2", 365.25 / 7, pd.Timestamp("1958-03-29"), pd.Timestamp("2002-01-05")),
        ("macro", "macrodata", 4, pd.Timestamp("1959-01-01"), pd.Timestamp("2009-10-01")),
    ],
)
def test_data_set_matches_its_source(name, original, season, first, following):
    expected = getattr(originals, original).load_pandas().data
    expected = expected.drop(columns=["year", "quarter"], errors="ignore")
    frame = load_dataset(name)
    assert list(frame) == list(expected)
    np.testing.assert_array_equal(frame, expected)
    table = read_table(name)
    assert (table.season, table.notes) == (season, ())
    assert (table.frame.index[0], table.future(1)[0]) == (first, following)
    assert datasets.CREDITS[name]


def test_a_file_wins_over_a_data_set_except_in_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nile").write_text("x\n5\n7\n")
    (tmp_path / "co2").mkdir()
    assert list(read_table("nile").frame) == ["x"]
    assert list(read_table("co2").frame) == ["co2"]
    assert list(load_dataset("nile")) == ["volume"]


def test_unknown_name_lists_the_choices():
    with pytest.raises(InputError, match="nile, co2, macro"):
        load_dataset("amazon")


def test_heavy_imports_wait_until_needed():
    program = (
        "import sys, jaxfilter.app.datasets as datasets, jaxfilter.app.tables.options\n"
        "assert 'pandas' not in sys.modules\n"
        "from jaxfilter.app.tables.bundled import load_dataset; load_dataset('nile')\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
