"""The changing-variance smoother."""

import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import assert_close, reference_table


def test_it_follows_a_known_variance_in_any_units_with_gaps_and_zeros():
    logs = 3 * np.sin(np.arange(2600) / 300)
    y = np.exp(logs / 2) * np.random.default_rng(0).normal(size=2600)
    y[500:560] = np.nan
    found = jf.background.changing_variance(y)
    assert np.mean(np.abs(found.mean - logs) < 1.96 * found.std) > 0.9 and found.std.max() < 0.6
    assert_close(jf.background.changing_variance(y * 1e-150).mean + 300 * np.log(10), found.mean)
    counts = jf.background.changing_variance(np.round(y))
    assert np.isfinite(counts.mean).all() and np.corrcoef(counts.mean, logs)[0, 1] > 0.95
    for message, bad in {"constant": 0 * y, "too few": np.where(logs > 9, y, np.nan)}.items():
        with pytest.raises(jf.NumericalError, match=message):
            jf.background.changing_variance(bad)


def test_it_follows_the_onsets_of_an_earthquake():
    """The P wave arrives near row 630, and the S wave near row 1026."""
    y = reference_table("tsss/MYE1F.csv").iloc[:, -1].to_numpy()
    variance = np.asarray(jf.background.changing_variance(y - y.mean()).variance)
    quiet = np.median(variance[:600])
    assert 600 < np.argmax(variance > 5 * quiet) < 660
    assert 1000 < np.argmax(variance > 100 * quiet) < 1060
