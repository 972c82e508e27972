"""A fit as plain text."""

from typing import Any

import numpy as np

from jaxfilter.core.status import WARNINGS, Status
from jaxfilter.inference.diagnostics import Test

_MOST_LISTED = 100
_TITLES = {
    "ljung_box": "Ljung-Box (independence)",
    "jarque_bera": "Jarque-Bera (normality)",
    "heteroskedasticity": "Variance ratio (stability)",
}


def summarise(fit: Any, coefficients: dict[str, Any], tests: dict[str, Test]) -> str:
    status = Status(int(fit.status))
    ending = f"converged in {int(fit.steps)} steps" if status == Status.OK else status.message
    lines = [
        f"{fit.family or type(fit.model).__name__} on {int(fit.observations):,} values: {ending}"
    ]
    if status not in (Status.OK, *WARNINGS):
        return lines[0]
    lines.append(
        f"log-likelihood {float(fit.log_likelihood):.4f}   "
        f"ABIC {float(fit.abic):.3f}   AIC {float(fit.aic):.3f}"
    )
    rows = [
        (name + (str(list(at)) if at else ""), f"{value:.6g}", _error(fit, name, at))
        for name, values in fit.params.items()
        for at, value in np.ndenumerate(np.asarray(values))
    ]
    rows += [
        (name, f"{float(b):.6g}", f"{float(se):.4g}") if np.isfinite(se) else (name, "-", "-")
        for name, (b, se) in coefficients.items()
    ]
    lines += _table(("parameter", "estimate", "std. error"), rows[:_MOST_LISTED])
    if len(rows) > _MOST_LISTED:
        lines.append(f"... and {len(rows) - _MOST_LISTED:,} more")
    if status == Status.OK and any(row[2] == "-" for row in rows):
        lines.append("- at a bound, or not determined by the data")
    if tests:
        rows = [
            (_title(name), f"{t.statistic:.4g}", f"{t.p_value:.3f}") for name, t in tests.items()
        ]
        lines += _table(("residual test", "statistic", "p-value"), rows)
    return "\n".join(lines)


def _title(name: str) -> str:
    test, bracket, column = name.partition("[")
    return _TITLES[test] + bracket + column


def _error(fit: Any, name: str, at: tuple[int, ...]) -> str:
    error = np.asarray(fit.standard_errors[name])[at]
    return "fixed" if name in fit.fixed else "-" if np.isnan(error) else f"{error:.4g}"


def _table(header: tuple[str, str, str], rows: list[tuple[str, str, str]]) -> list[str]:
    width = max(len(row[0]) for row in (header, *rows))
    return ["", *(f"{a:<{width}}  {b:>12}  {c:>11}" for a, b, c in (header, *rows))]
