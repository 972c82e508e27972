"""`jf.auto` and `jf.fit_panel`: from a table to its fits."""

from collections.abc import Hashable
from typing import Any

from jaxfilter.core.types import Key
from jaxfilter.families.additive import as_family
from jaxfilter.families.family import Family
from jaxfilter.forecasting import histories
from jaxfilter.forecasting.histories import Histories, History
from jaxfilter.forecasting.members import fit_all
from jaxfilter.forecasting.panel import PanelFit, report
from jaxfilter.forecasting.trials import Options
from jaxfilter.labelled.panels import Roles
from jaxfilter.parallel.batch import Progress


def auto(
    y: Any,
    seasonal: Any = "auto",
    *,
    log: bool | None = None,
    regressors: Any = None,
    id: Hashable | None = None,
    time: Hashable | None = None,
    column: Hashable | None = None,
    progress: Progress | None = None,
) -> Any:
    """Find the seasons and a transform, and combine four structural models, for each series.

    Args:
        y: One series, as an array or a pandas or polars table. Several are the columns of a wide
            table, the entries of a dict, or a long table with `id`.
        seasonal: A period in time steps, or a list of up to three, or None. By default they come
            from the dates, or else from the periodogram.
        log: Whether to model the logarithm. By default the likelihood decides.
        regressors: The names of columns of `y`; or a table or an array, as for `jf.Structural`.
        id: The column that names each row's series.
        time, column: The columns of the times and of the values, if they are not plain to see.
        progress: As for `jf.batch`. By default a terminal gets a bar.

    Returns:
        A fit with `forecast`, `append`, `summary`, `seasons`, `log` and `weights`. For several
        series it is a mapping from their names to such fits, as from `jf.fit_panel`.

    Example:
        >>> y = 20 + np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.auto(y).forecast(3).to_frame().columns.tolist()
        ['mean', 'std', 'lower', 'upper']
    """
    options, roles = Options.read(seasonal, log), histories.roles_of(id, time, column, regressors)
    found = fitted(histories.read(y, None, regressors, roles), options, None, progress, roles)
    return found.fits.get(None, found)


def fit_panel(
    family: Family,
    y: Any,
    *,
    id: Hashable | None = None,
    time: Hashable | None = None,
    column: Hashable | None = None,
    key: Key = None,
    progress: Progress | None = None,
) -> PanelFit:
    """`jf.fit` on each of many series, which may differ in length, in a few batches.

    Args:
        family: Such as `jf.Structural` or `jf.ARIMA`. Its regressors are matched to each by date.
        y, id, time, column, progress: As for `jf.auto`.
        key: As for `jf.fit`.

    Returns:
        A mapping from each name to its `jf.Fit`, with `failures`, `forecast`, `append`, `to_frame`
        and `plot`. A constant series that the family cannot fit has the fit of `jf.auto`, which
        has no `params`.

    Example:
        >>> walks = np.random.default_rng(0).normal(size=(2, 30)).cumsum(1)
        >>> fits = jf.fit_panel(jf.Structural(), {"a": walks[0], "b": walks[1, :20]})
        >>> list(fits["b"].params)
        ['trend_var', 'noise_var']
    """
    roles = Roles(id, time, column)
    found = histories.read(y, required_family(family), None, roles)
    if isinstance(alone := found.get(None), History):
        found = {alone.labels.name or "y": alone}
    return fitted(found, Options((), False), key, progress, roles)


def fitted(
    series: Histories, options: Options, key: Key, progress: Progress | None, roles: Roles
) -> PanelFit:
    fits, failures = fit_all(series, options, key, progress)
    report("fit", failures, len(series))
    return PanelFit(fits, failures, roles)


def required_family(family: Any) -> Family:
    if not isinstance(family := as_family(family), Family):
        raise TypeError(f"family must be one such as jf.Structural(); got {type(family).__name__}")
    return family
