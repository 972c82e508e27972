"""From the ``[prior]`` table to the priors of ``jf.posterior``, and from its draws to results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxfilter as jf
from jaxfilter.app.tasks.model.starts import read_entries

_LAWS = {
    "normal": "Normal",
    "student_t": "StudentT",
    "cauchy": "Cauchy",
    "laplace": "Laplace",
    "uniform": "Uniform",
    "beta": "Beta",
    "gamma": "Gamma",
    "log_normal": "LogNormal",
    "half_normal": "HalfNormal",
}


def read_priors(table: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    return read_entries("prior", table, params, _law)


def record(found: Any, coverage: float) -> dict[str, Any]:
    """Return what summary.json says of a posterior."""
    return {
        "status": jf.Status(int(found.status)).name.lower(),
        "posterior": found.estimates(coverage),
        "warnings": found.warnings,
        "advised_particles": found.advised_particles,
    }


def table(found: Any) -> pd.DataFrame:
    chain, draw = np.indices(found.log_density.shape).reshape(2, -1) + 1
    entries = pd.DataFrame({name: x.ravel() for name, x in found.entries().items()})
    return pd.concat([pd.DataFrame({"chain": chain, "draw": draw}), entries], axis=1)


def _law(entry: Any) -> Any:
    match list(entry.items()) if isinstance(entry, Mapping) else None:
        case [(kind, arguments)] if kind in _LAWS:
            return getattr(jf.dist, _LAWS[kind])(
                *arguments if isinstance(arguments, list) else [arguments]
            )
    raise ValueError(f"write {{gamma = [2.0, 4.0]}} or the like, with one of {', '.join(_LAWS)}")
