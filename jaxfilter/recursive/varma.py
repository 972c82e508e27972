"""One row of adaptive VARMA estimation: standardise it, run an estimator, restore the units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.core.pytree import Module
from jaxfilter.recursive.base import OnlineEstimator, Orders, Reduced, Standardised, split

# The paper's t₀. Each series' centre and scale come from this many of its first values.
WARM_UP = 5


class Scaling(NamedTuple):
    """Running moments of each series. They freeze once it is live, and until then it is missing."""

    seen: Float[Array, " n"]
    centre: Float[Array, " n"]
    scale: Float[Array, " n"]

    @property
    def live(self) -> Array:
        return (self.seen >= WARM_UP) & (self.scale > 0)

    def including(self, y: Float[Array, " n"], centred: bool) -> "Scaling":
        new = ~jnp.isnan(y) & ~self.live
        count, step = self.seen + new, jnp.where(new, y - self.centre, 0)
        share = linalg.reciprocal(count, new)
        kept = jnp.sqrt(1 - share)
        scale = jnp.hypot(kept * self.scale, step * jnp.sqrt(share) * (kept if centred else 1))
        return Scaling(count, self.centre + centred * share * step, scale)


class Adaptation(NamedTuple):
    units: Scaling
    gaps: Float[Array, " n"]
    rows: Float[Array, ""]
    inner: Any


class VARMAEstimates(Module):
    """y[t] = intercept + Σ ar[i] y[t-1-i] + ε[t] + Σ ma[j] ε[t-1-j]. Errors are standard errors."""

    ar: Float[Array, "*T p n n"]
    ma: Float[Array, "*T q n n"]
    intercept: Float[Array, "*T n"]
    noise_cov: Float[Array, "*T n n"]
    ar_errors: Float[Array, "*T p n n"]
    ma_errors: Float[Array, "*T q n n"]
    intercept_errors: Float[Array, "*T n"]
    contemporaneous: Float[Array, "*T n n"] | None  # Φ₀ of the triangular form


def fewest_rows(orders: Orders, series: int) -> int:
    return WARM_UP + orders.equation_size(series) + 1


def start(
    estimator: OnlineEstimator, series: int, scale: Float[Array, " n"] | None = None
) -> Adaptation:
    zeros = jnp.zeros(series, estimator.forgetting.dtype)
    units = (
        Scaling(zeros, zeros, zeros) if scale is None else Scaling(zeros + WARM_UP, zeros, scale)
    )
    return Adaptation(units, zeros, zeros[0], estimator.start(series))


def step(
    estimator: OnlineEstimator, carry: Adaptation, y: Float[Array, " n"]
) -> tuple[Adaptation, VARMAEstimates]:
    units = carry.units.including(y, estimator.orders.intercept)
    observed = units.live & ~jnp.isnan(y)
    values = jnp.where(observed, y - units.centre, 0) * linalg.reciprocal(units.scale, units.live)
    gaps = jnp.where(observed | ~units.live, 0, carry.gaps + 1)
    learn = (carry.rows >= WARM_UP) & carry.units.live.any()
    inner, reduced = estimator.step(carry.inner, Standardised(values, observed, learn, gaps.max()))
    carry = Adaptation(units, gaps, jnp.minimum(carry.rows + 1, WARM_UP), inner)
    return carry, _in_units(estimator.orders, reduced, units)


def _in_units(orders: Orders, reduced: Reduced, units: Scaling) -> VARMAEstimates:
    scale, live = units.scale, units.live
    per_unit = linalg.reciprocal(scale, live)
    ratios, both = jnp.outer(scale, per_unit), jnp.outer(live, live)
    ar, ma, _ = split(orders, reduced.coefficients)
    ar_errors, ma_errors, _ = split(orders, linalg.root((reduced.roots**2).sum(-1)))
    intercept = intercept_errors = jnp.zeros_like(scale)
    if orders.intercept:
        # The intercept is the prediction when every lag is 0 in the data's own units.
        origin = jnp.zeros_like(reduced.coefficients[0]).at[-1].set(1)
        origin = origin.at[: orders.p * len(scale)].set(
            jnp.tile(-units.centre * per_unit, orders.p)
        )
        intercept = units.centre + scale * (reduced.coefficients @ origin)
        spread = linalg.root(((origin @ reduced.roots) ** 2).sum(-1))
        intercept_errors = jnp.where(live, scale * spread, jnp.inf)
    first = reduced.contemporaneous
    return VARMAEstimates(
        ar=ar * ratios,
        ma=ma * ratios,
        intercept=intercept,
        noise_cov=reduced.noise_cov * jnp.outer(scale, scale),
        ar_errors=jnp.where(both, ar_errors * ratios, jnp.inf),
        ma_errors=jnp.where(both, ma_errors * ratios, jnp.inf),
        intercept_errors=intercept_errors,
        contemporaneous=None
        if first is None
        else jnp.fill_diagonal(first * ratios, 1, inplace=False),
    )
