"""From the library's fits, results and warnings to plain records, columns and notes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from jaxfilter.core.pytree import replace


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Give a list that gathers the text of each different ``ConvergenceWarning``."""
    caught: list[str] = []
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def gather(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, jf.ConvergenceWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in caught:
                caught.append(str(message))

        warnings.simplefilter("always", jf.ConvergenceWarning)
        warnings.showwarning = gather
        yield caught


def as_notes(messages: list[str]) -> list[str]:
    return [f"{message[:1].upper()}{message[1:]}." for message in messages]


def fit_record(fit: jf.Fit) -> dict[str, Any]:
    """Return what summary.json says of any fit."""
    status = jf.Status(int(fit.status))
    return {
        "status": status.name.lower(),
        "message": status.message if status else None,
        "converged": bool(fit.converged),
        "observations": int(fit.observations),
        "params": dict(fit.params),
        "standard_errors": dict(fit.standard_errors),
        "log_likelihood": float(fit.log_likelihood),
        "aic": float(fit.aic),
    }


def failure_record(error: jf.NumericalError) -> dict[str, Any]:
    return {"status": error.status.name.lower(), "message": str(error)}


def band_levels(method: jf.Method, coverage: float) -> tuple[float, ...]:
    """Return the quantiles that ``with_band`` needs a result to hold."""
    needs_none = method.gaussian or isinstance(method, jf.Trellis)
    return () if needs_none else ((1 - coverage) / 2, 0.5, (1 + coverage) / 2)


def with_band(
    name: str,
    estimate: jf.Result,
    coverage: float,
    unknown: np.ndarray | bool = False,
    entry: int = 0,
) -> dict[str, np.ndarray]:
    """Return the median and the band's ends, with NaN where the data do not determine them."""
    if estimate.statistic == "mode":  # It has no band.
        return {name: np.asarray(estimate.mean).reshape(len(estimate.mean), -1)[:, entry]}
    # A heavy tail may leave no mean, and a Gaussian's mean is its median.
    centre = estimate.mean if estimate.gaussian else estimate.quantile(0.5)
    parts = [
        np.asarray(part).reshape(len(part), -1)[:, entry]
        for part in (centre, *estimate.interval(coverage))
    ]
    blank = unknown | np.isinf(parts[1]) | np.isinf(parts[2])
    return {
        name + suffix: np.where(blank, np.nan, part)
        for suffix, part in zip(("", "_lower", "_upper"), parts, strict=True)
    }


def flat(tree: Any, trailing: int = 0) -> Any:
    """States of any structure as (T, d), with any `trailing` axes after that."""
    parts = [x.reshape(len(x), -1, *x.shape[x.ndim - trailing :]) for x in jax.tree.leaves(tree)]
    return (parts[0] if len(parts) == 1 else jnp.concatenate(parts, 1)) if parts else None


def flattened(result: jf.Result) -> jf.Result:
    return replace(
        result, mean=flat(result.mean), var=flat(result.var), quantiles=flat(result.quantiles, 1)
    )
