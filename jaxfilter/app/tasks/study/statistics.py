"""From the errors of single replications to the columns of the table."""

import numpy as np
from scipy import special

from jaxfilter.core.status import WARNINGS


def describe(
    errors: np.ndarray,
    statuses: np.ndarray,
    baseline: np.ndarray | None,
    coverage: float,
    worst: float = np.inf,
) -> dict[str, float]:
    """NaN marks a failure. ``baseline`` holds the first method's errors on the same data.

    In the median, a failure counts as ``worst``.
    """
    failed = np.isnan(errors)
    mean, standard_error, half = _mean(errors[~failed], coverage)
    gaps = errors[:0] if baseline is None else errors - baseline
    gaps = gaps[~np.isnan(gaps)]
    difference, _, gap_half = _mean(gaps, coverage)
    return {
        "replications": len(errors),
        "failures": int(failed.sum()),
        "doubts": int(np.isin(statuses, WARNINGS).sum()),
        "mean": mean,
        "standard_error": standard_error,
        "mean_lower": mean - half,
        "mean_upper": mean + half,
        **_median(np.where(failed, worst, errors), coverage),
        "pairs": len(gaps),
        "difference": difference,
        "difference_lower": difference - gap_half,
        "difference_upper": difference + gap_half,
    }


def _mean(values: np.ndarray, coverage: float) -> tuple[float, float, float]:
    """Return the mean, its standard error, and half the width of Student's interval."""
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan, np.nan
    # Scaled, since a diverging filter's errors overflow when they are squared and summed.
    scale = np.abs(values).max() or 1.0
    error = scale * (values / scale).std(ddof=1) / len(values) ** 0.5
    return values.mean(), error, error * special.stdtrit(len(values) - 1, (1 + coverage) / 2)


def _median(values: np.ndarray, coverage: float) -> dict[str, float]:
    """The interval runs between order statistics, so it holds for any distribution."""
    count = len(values)
    # The number of values below the true median is binomial, so this many can be set aside.
    ranks = np.arange(max(0, int(count / 2 - 5 * count**0.5)), count // 2 + 1)
    outside = ranks[0] + np.sum(special.bdtr(ranks, count, 0.5) <= (1 - coverage) / 2)
    ordered = np.concatenate([[-np.inf if values.min() < 0 else 0.0], np.sort(values), [np.inf]])
    return {
        "median": float(np.median(values)),
        "median_lower": ordered[outside],
        "median_upper": ordered[-1 - outside],
    }
