"""Late and revised values against a full rerun."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import assert_close, random_data, random_model


@pytest.mark.slow
def test_late_revised_and_new_values_equal_a_full_rerun():
    model, y = random_model(0, 3, 2, diffuse=[True, False, False]), random_data(0, 30, 2)
    y[-3:, 1] = np.nan
    edge, y = jf.adaptive.ragged_edge(model, y, window=6), np.vstack([y, np.full((3, 2), np.nan)])
    # Late, revised, withdrawn, past the end, and late again after the ring has turned.
    for row, column, value, rerun in [
        (27, 1, 0.4, 3),
        (24, 0, -2.0, 6),
        (29, 0, np.nan, 1),
        (32, 1, 1.5, 3),
        (30, 0, 0.7, 3),
    ]:
        edge, y[row, column] = edge.update(row, value, column), value
        assert edge.rows_rerun == rerun
        ours, full = edge.forecast(4), jf.forecast(model, y[: int(edge.length)], 4)
        assert_close(ours.mean, full.mean, 1e-12)
        assert_close(ours.cov, full.cov, 1e-12)
        assert_close(edge.log_likelihood, full.log_likelihood, 1e-12)
    with pytest.raises(ValueError, match="row must be from 27 to 38"):
        edge.update(26, 1.0, 0)
    assert jax.jit(lambda row: edge.update(row, 1.0, 0))(26).status == jf.Status.OUTSIDE_WINDOW


def test_nowcast_is_the_filtered_row():
    params = {"ar": [[[0.5, 0.1], [-0.2, 0.8]]], "noise_cov": [[1.0, -1.0], [-1.0, 5.0]]}
    model, y = jf.VARMA(1, intercept=False).build(params), random_data(1, 12, 2)
    y[-1] = 0.3, np.nan
    ours, full = jf.adaptive.ragged_edge(model, y).nowcast(), jf.filter(model, y)
    assert_close(ours.mean[0], full.mean[-1])
    assert_close(ours.cov[0], full.cov[-1])
