"""A VARMA(1, 1) fit with gaps, by exact maximum likelihood."""

import warnings

import jax
import numpy as np
from statsmodels.tsa.statespace.varmax import VARMAX

import jaxfilter as jf
from experiments.benchmarks.race import OURS, Job, Race

FAMILY = jf.VARMA(p=1, q=1)
TRUTH = {
    "ar": [[[0.6, 0.2, 0.0], [-0.2, 0.5, 0.1], [0.1, 0.0, 0.7]]],
    "ma": [[[0.4, 0.0, 0.1], [0.2, 0.3, 0.0], [0.0, -0.2, 0.3]]],
    "noise_cov": [[1.0, 0.3, 0.1], [0.3, 1.5, -0.2], [0.1, -0.2, 0.8]],
    "mean": [1.0, -2.0, 0.5],
}


def fits() -> dict[str, Job]:
    y = jf.simulate(FAMILY.build(TRUTH), 500, key=jax.random.key(0)).observations
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)
    with warnings.catch_warnings(action="ignore"):
        model = VARMAX(y, order=(1, 1))

    def with_statsmodels() -> float:
        # Its default of 50 iterations stops short of the maximum.
        return model.loglike(model.fit(maxiter=1000, disp=False, return_params=True))

    return {OURS: lambda: jf.fit(FAMILY, y).log_likelihood, "statsmodels": with_statsmodels}


def same_optimum(ours: float, theirs: float) -> None:
    assert -1e-6 < ours - theirs < 1e-2, (ours, theirs)


RACES = {"varma": Race("VARMA(1, 1) fit, 3 series x 500, 10% missing", 10, fits, same_optimum)}
