"""A fit as a table of estimates, and as plain text."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.core.status import WARNINGS, Status
from jaxfilter.inference.auxiliary import Flag
from jaxfilter.inference.diagnostics import Test
from jaxfilter.markov.chains import stationary
from jaxfilter.models.regimes.base import RegimeModel

MOST_LISTED = 100
_TITLES = {
    "ljung_box": "Ljung-Box (independence)",
    "jarque_bera": "Jarque-Bera (normality)",
    "heteroskedasticity": "Variance ratio (stability)",
}
_MEANINGS = {"noise": "outlier", "trend": "break in the trend", "slope": "break in the slope"}


class Row(NamedTuple):
    estimate: float
    standard_error: float
    z: float
    p_value: float

    @classmethod
    def of(cls, estimate: Any, error: Any) -> "Row":
        """An infinite error means that the data leave the estimate arbitrary."""
        estimate, error = math.nan if np.isinf(error) else float(estimate), float(error)
        z = estimate / error if error else math.nan
        return cls(estimate, error, z, math.erfc(abs(z) / math.sqrt(2)))


def rows_of(
    fit: Any, params: dict[str, Any], errors: dict[str, Any], coefficients: dict[str, Any]
) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for name, values in params.items():
        names = entry_names(fit, name, values.shape)
        rows |= dict(zip(names, map(Row.of, np.ravel(values), np.ravel(errors[name])), strict=True))
    taken = rows.keys() - set(fit.family.estimated_coefficients() if fit.family else ())
    for name, pair in coefficients.items():
        rows[f"{name} (regressor)" if name in taken else name] = Row.of(*pair)
    return rows


def entry_names(fit: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    places = [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]
    return (fit.family and fit.family.entry_names(name, fit.labels.series)) or places


def summarise(
    fit: Any, estimates: dict[str, Row], tests: dict[str, Test], flags: list[Flag], robust: bool
) -> str:
    status = Status(int(fit.status))
    ending = f"converged in {int(fit.steps)} steps" if status == Status.OK else status.message
    data = f"{int(fit.observations):,} values" + f" in {len(fit.lengths):,} sequences" * bool(
        fit.lengths
    )
    lines = [f"{fit.family or type(fit.model).__name__} on {data}: {ending}"]
    if status not in (Status.OK, *WARNINGS):
        return lines[0]
    criteria = {"ABIC": fit.abic, "AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic}
    lines.append(
        f"log-likelihood {float(fit.log_likelihood):.4f}"
        + "".join(f"   {name} {float(value):.3f}" for name, value in criteria.items())
    )
    rows = [_cells(name, row) for name, row in estimates.items()]
    header = "parameter", "estimate", "robust s.e." if robust else "std. error", "z", "p-value"
    lines += table(header, rows[:MOST_LISTED])
    if len(rows) > MOST_LISTED:
        lines.append(f"... and {len(rows) - MOST_LISTED:,} more")
    if status == Status.OK and any(row[2] == "-" for row in rows):
        is_measured = vars(fit)["_correlation"] is not None
        lines.append(
            "- at a bound, or not determined by the data" if is_measured else "- not measured"
        )
    if isinstance(fit.model, RegimeModel) and np.ndim(fit.model.transition) == 2:
        both = zip(fit.model.expected_durations, stationary(fit.model.transition), strict=True)
        rows = [(str(k), f"{steps:.4g}", f"{share:.3f}") for k, (steps, share) in enumerate(both)]
        lines += table(("regime", "expected duration", "long-run share"), rows, (17, 14))
    if tests:
        rows = [
            (_title(name), f"{t.statistic:.4g}", f"{t.p_value:.3f}", str(t.lags or ""))
            for name, t in tests.items()
        ]
        lines += table(("residual test", "statistic", "p-value", "lags"), rows)
    if flags:
        rows = [
            (_MEANINGS.get(noise, f"jump in {noise}"), fit.labels.of_row(row), f"{z:.2f}")
            for noise, row, z in flags
        ]
        lines += table(("auxiliary residual", "at", "z"), rows)
    if fit.labels.notes:
        lines += ["", *(f"Note: {note}" for note in fit.labels.notes)]
    return "\n".join(lines)


def _title(name: str) -> str:
    test, bracket, column = name.partition("[")
    return _TITLES[test] + bracket + column


def _cells(name: str, row: Row) -> tuple[str, ...]:
    estimate = "-" if math.isnan(row.estimate) else f"{row.estimate:.6g}"
    if not math.isfinite(row.z):
        return name, estimate, "-" if row.standard_error else "fixed"
    return name, estimate, f"{row.standard_error:.4g}", f"{row.z:.2f}", f"{row.p_value:.3f}"


def table(
    header: tuple[str, ...], rows: list[tuple[str, ...]], widths: tuple[int, ...] = (12, 11, 7, 7)
) -> list[str]:
    width = max(len(row[0]) for row in (header, *rows))
    return [
        "",
        *(
            (f"{name:<{width}}" + "".join(map("  {:>{}}".format, cells, widths))).rstrip()
            for name, *cells in (header, *rows)
        ),
    ]
