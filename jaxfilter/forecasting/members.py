"""Fitting and forecasting many series, whether by `jf.auto` or by a family."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.core.results import Result
from jaxfilter.core.status import NumericalError, warn
from jaxfilter.core.types import Key
from jaxfilter.forecasting import automatic, batches
from jaxfilter.forecasting.automatic import AutoFit
from jaxfilter.forecasting.histories import Histories, usable
from jaxfilter.forecasting.results import Forecast, normal_forecast
from jaxfilter.forecasting.trials import Options
from jaxfilter.inference.result import Fit
from jaxfilter.inference.updating import Beside, reaching_ahead
from jaxfilter.parallel.batch import Progress
from jaxfilter.progress import ProgressBar

Member = Fit | AutoFit


class Outcomes(NamedTuple):
    fits: dict[Hashable, Member]
    failures: dict[Hashable, str]


def fit_all(
    histories: Histories, options: Options, key: Key, progress: Progress | None
) -> Outcomes:
    """Those that come with no family are fitted by `jf.auto`, and so are constants that fail."""
    ready, found = usable(histories), dict[Hashable, Any](histories)
    with _reporting(progress) as report:
        if any(x.family is not None for x in ready.values()):
            found |= batches.fit_all(ready, key, report)
            ready = {n: x for n, x in ready.items() if isinstance(found[n], str) and x.is_constant}
            options, report = Options((), False), lambda *_: None
        found |= automatic.fit_all(ready, options, report)
    failures = {name: x for name, x in found.items() if isinstance(x, str)}
    return Outcomes({name: x for name, x in found.items() if name not in failures}, failures)


def forecast_all(
    fits: dict[Hashable, Member],
    steps: int,
    levels: Sequence[float],
    regressors: Any,
    label: Callable[[Any], str] = repr,
) -> tuple[Result, dict[Hashable, str]]:
    """A result whose rows are the fits, or their columns, and why any of them is NaN.

    `regressors` gives the future ones for a name. A forecast that is not normal stores `levels`.
    `label` gives a name as a warning has it.
    """
    width = next(iter(fits.values())).y.shape[1]
    parts = np.full((4, len(fits), width, steps), np.nan)
    parts[2:] = np.reshape([0, -np.inf], (2, 1, 1, 1))
    chosen, normal, others, failures = {}, {}, {}, {}
    for at, (name, fit) in enumerate(fits.items()):
        try:
            if isinstance(fit, AutoFit):
                future = regressors(name) if fit.regressor_names else None
                chosen[at] = automatic.reaching(fit, steps, future)
            elif batches.is_normal(fit):
                normal[at] = fit, reaching_ahead(fit, steps, Beside(regressors(name)))[0]
            else:
                wanted = sorted({0.5, *levels})
                others[at] = fit.forecast(steps, quantiles=wanted, regressors=regressors(name))
        except (ValueError, NumericalError) as error:
            failures[name] = str(error)
    names, cautioned = list(fits), dict[str, list[Hashable]]()
    for at, fit in chosen.items():
        for caution in automatic.cautions(fit, steps):
            cautioned.setdefault(caution, []).append(names[at])
    for caution, (first, *rest) in cautioned.items():
        warn(f"For {label(first)}{f' and {len(rest):,} more' * bool(rest)}: {caution}")
    if chosen:
        parts[:, list(chosen), 0] = np.broadcast_arrays(*automatic.ahead([*chosen.values()], steps))
    if normal:
        own, families = zip(*normal.values(), strict=True)
        parts[:2, list(normal)] = batches.ahead(own, families, steps).mT
    for at, name in enumerate(fits):
        needed = parts[: 1 if at in chosen else 2, at]  # `jf.auto` has warned if it has no band
        if at not in others and not np.isfinite(needed).all():
            failures.setdefault(name, "the data do not determine the forecast")
            parts[:2, at] = np.nan
    location, scale, is_logged, floor = parts.reshape(4, -1, steps)
    found = normal_forecast(location, scale, is_logged > 0, floor)
    return _with_others(found, others, width) if others else found, failures


def _with_others(found: Forecast, others: dict[int, Any], width: int) -> Result:
    """Forecasts that are known by their moments and some quantiles take over their rows."""
    levels = next(iter(others.values())).levels
    mean, var = np.array(found.mean), np.array(found.var)
    quantiles = np.stack([found.quantile(level) for level in levels], -1)
    for at, own in others.items():
        rows = slice(at * width, (at + 1) * width)
        mean[rows], var[rows] = np.transpose(own.mean), np.transpose(own.var)
        quantiles[rows] = np.swapaxes(own.quantiles, 0, 1)
    fields: Any = {"mean": mean, "var": var, "quantiles": quantiles}
    return Result(**fields, levels=levels, gaussian=False, log_likelihood=found.log_likelihood)


@contextmanager
def _reporting(progress: Progress | None) -> Iterator[Progress]:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function such as jf.ProgressBar(); got {progress!r}")
    with ProgressBar("Fitting series") as bar:
        yield progress or bar
