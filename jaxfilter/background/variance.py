"""The smoother of a changing variance, (3.24)–(3.29)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.backend.programs import compiled
from jaxfilter.background import model
from jaxfilter.background.model import Series
from jaxfilter.background.trend import fit_trend, trend_model
from jaxfilter.core import checks, linalg
from jaxfilter.core.labels import Labels, with_labels
from jaxfilter.core.results import Moments
from jaxfilter.core.status import Status, first_failure, raise_on_failure

FEWEST_PAIRS = 5


class ChangingVariance(Moments):
    """The fields of `Moments` describe the logarithm of each row's variance."""

    smoothness: Float[Array, ""] | None = None  # τ_s²
    abic: Float[Array, ""] | None = None
    status: Int[Array, ""] | int = 0

    @property
    def variance(self) -> Series:
        return jnp.exp(self.mean)


def changing_variance(y: ArrayLike, *, order: int = 1) -> ChangingVariance:
    """The slowly changing variance of a series with mean 0. NaN marks a missing value.

    The log variance is a trend of this `order`, 1 or 2, whose smoothness minimises ABIC.

    Args:
        y: (T,).
        order: 1 or 2.

    Returns:
        The `variance`, (T,), with the moments and `interval()` of its logarithm.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> jf.background.changing_variance(np.diff(y)).variance.shape
        (39,)
    """
    result = _compiled(checks.whole_number("order", order, 1, 2), checks.observations(y, 1)[:, 0])
    raise_on_failure(jnp.asarray(result.status))
    return with_labels(result, Labels.in_row_order(y), entries=("log_variance",))


def smooth_variance(order: int, y: Series, exact: bool) -> ChangingVariance:
    """Unless `exact`, it gives no bands, and compiles sooner."""
    unit = lax.stop_gradient(jnp.nanmax(jnp.abs(y)))
    pairs = jnp.pad(y / unit, (0, len(y) % 2), constant_values=jnp.nan).reshape(-1, 2)
    seen = ~jnp.isnan(pairs).any(1)
    squares = (jnp.where(seen[:, None], pairs, 0) ** 2).mean(1)
    # Counts give exact zeros. They stand for something below the least that was resolved.
    resolved = squares > (100 * linalg.epsilon(y)) ** 2
    least = jnp.min(squares, where=resolved, initial=1)
    logs = jnp.log(jnp.where(resolved, squares, least / 2)) + np.euler_gamma
    centre = jnp.mean(logs, where=seen)
    logs = jnp.where(seen, logs - centre, jnp.nan)

    fit = fit_trend(lax.stop_gradient(logs), order, order)
    walk = (
        model.walks((order,), [1.0], [fit.ratio], None) if exact else trend_model(order, fit.ratio)
    )
    rows = model.smoothed(walk, logs, "var" if exact else "mean")
    status = first_failure(
        (jnp.isinf(y).any(), Status.INVALID_DATA),
        (unit == 0, Status.EXACT_FIT),
        (seen.sum() < FEWEST_PAIRS, Status.TOO_FEW_ROWS),
    )

    def by_row(by_pair: Array) -> Array:
        return jnp.where(status == Status.OK, jnp.repeat(by_pair[:, 0], 2)[: len(y)], jnp.nan)

    return ChangingVariance(
        mean=by_row(rows["mean"]) + centre + 2 * jnp.log(unit),
        var=by_row(rows["var"]) * fit.noise_var if exact else None,
        smoothness=fit.ratio,
        abic=fit.abic,
        status=status,
    )


@compiled(settings=1)
def _compiled(order: int, y: Series) -> ChangingVariance:
    return smooth_variance(order, y, exact=True)
