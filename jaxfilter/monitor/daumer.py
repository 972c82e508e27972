"""The method of Daumer, Falk and Beyer (1996). Section numbers are theirs.

The state is a level and a drift. A 0-filter never adds the drift, and a 1-filter does.
"""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from jaxfilter.core import checks, linalg
from jaxfilter.core.pytree import Module, choose, static
from jaxfilter.gaussian.recursions import joseph, outer
from jaxfilter.monitor.assessment import Assessment, assessed
from jaxfilter.monitor.constants import REPORTED
from jaxfilter.monitor.warm_up import Units, usual_interval

MOST_ROWS = 1000
_LAG = 5  # 2k + 1 in §4.6
_RATIOS = 0.01, 100.0  # between which the starting ratio is kept
_AROUND = 3.0 ** np.arange(-4, 5)  # the ratios that are tried, over the starting one
# Through a run of outliers a discount would overflow, so a covariance stops growing when its
# rounding is this share of the first values' squared range.
_ROUNDING = 1e-5
_REARMED = 0.1  # the next alarm waits until the probability has fallen below this
_BANKS = "noise_filters", "discount_filters"

Each = Float[Array, "*filters"]


class Filters(NamedTuple):
    mean: Float[Array, "2 *filters"]
    cov: Float[Array, "2 2 *filters"]

    @classmethod
    def drifting(cls, level: Array, variance: Array, y: Array, V: Array, W: Array) -> "Filters":
        """§4.6: the drift is what `level` missed the last value by."""
        cov = jnp.array([[variance, -variance], [-variance, variance + V + W]])
        return cls(jnp.array([level, y - level]), cov)

    def predicted(self, drifts: Any, discount: Each, elapsed: Array) -> "Filters":
        """§4.4: R = G C Gᵀ / δ. Over a gap, the same evolution variance is added for each row."""

        def moved(x: Array) -> Array:
            return x.at[0].add(drifts * elapsed * x[1])

        cov = moved(moved(self.cov).swapaxes(0, 1))
        room = _ROUNDING / (linalg.epsilon(cov) * (cov[0, 0] + cov[1, 1]))
        growth = jnp.minimum(1 + elapsed * (1 / discount - 1), room)
        return Filters(moved(self.mean), cov * growth)

    def log_density(self, y: Array, V: Each) -> Each:
        return stats.norm.logpdf(y, self.mean[0], jnp.sqrt(self.cov[0, 0] + V))

    def updated(self, y: Array, V: Each, outlier: Each) -> "Filters":
        """§2.2, merged with no update at all, by the probability of an outlier."""
        error, gain = y - self.mean[0], self.cov[0] / (self.cov[0, 0] + V)
        taken = joseph(self.cov, gain, V, self.cov[0], lambda half: half[:, 0])
        cov = outlier * self.cov + (1 - outlier) * (taken + outlier * error**2 * outer(gain, gain))
        return Filters(self.mean + (1 - outlier) * gain * error, cov)

    def moved_to(self, level: Array) -> "Filters":
        return self._replace(mean=self.mean.at[0].set(level))


class Variances(NamedTuple):
    """The upper levels of §4.2. The first axis of filters has a 0-filter, then a 1-filter."""

    noise_filters: Filters
    freedom: Float[Array, ""]
    noises: Float[Array, "2"]
    noise_logs: Float[Array, "2"]
    discount_filters: Filters
    discounts: Float[Array, " k"]
    discount_logs: Float[Array, "2 k"]

    @property
    def V(self) -> Float[Array, ""]:
        return jax.nn.softmax(self.noise_logs) @ self.noises

    @property
    def discount(self) -> Float[Array, "2"]:
        return jax.nn.softmax(self.discount_logs) @ self.discounts

    def updated(self, y: Array, elapsed: Array, outlier: Array) -> "Variances":
        """A value counts by the probability that it is no outlier."""
        drifts, share, S = jnp.arange(2, dtype=y.dtype), 1 - outlier, self.noises
        first = self.noise_filters.predicted(drifts, self.discount, elapsed)  # §4.3
        error, Q, freedom = y - first.mean[0], first.cov[0, 0] + S, self.freedom + share
        noises = S * (self.freedom + share * error**2 / Q) / freedom
        noise_logs = self.noise_logs + share * stats.t.logpdf(error, self.freedom, 0, jnp.sqrt(Q))
        first = first.updated(y, S, outlier)
        second = self.discount_filters.predicted(drifts[:, None], self.discounts, elapsed)  # §4.4
        discount_logs = self.discount_logs + share * second.log_density(y, self.V)
        return Variances(
            first._replace(cov=first.cov * noises / S),
            freedom,
            noises,
            jax.nn.log_softmax(noise_logs),
            second.updated(y, self.V, outlier),
            self.discounts,
            jax.nn.log_softmax(discount_logs),
        )


class Watch(NamedTuple):
    variances: Variances
    filters: Filters  # the 0-filter, then the 1-filters from the newest to the oldest
    log_odds: Float[Array, " window"]  # of each 1-filter against the 0-filter
    last: Float[Array, ""]  # the last value
    is_armed: Bool[Array, ""]


class Belief(NamedTuple):
    first: Float[Array, "2 start"]  # the values that it starts from, and the time before each
    seen: Float[Array, ""]
    idle: Float[Array, ""]
    is_warm: Bool[Array, ""]
    units: Units
    watch: Watch


class Daumer(Module):
    """The paper's method, which `method="daumer"` runs with these defaults.

    Args:
        window: How many rows back a change may have begun (§4.1).
        start: How many values give the starting variances (§4.6).
        hazard: The prior probability of a change in each row. By default, 1 / `quiet_rows`.
        outlier: The prior probability of an outlier in each row.
        inflation: An outlier's variance over V, the κ of §4.5.
        drift: The prior probability of the 1-filter, where V is estimated (§4.3).
        discounts: Those to try (§4.4). By default, nine about the starting one.

    Example:
        >>> y = np.random.default_rng(0).normal(size=60)
        >>> jf.monitor.run(y, method=jf.monitor.Daumer(window=10)).change_posterior.shape
        (60, 10)
    """

    _: KW_ONLY
    window: int = static(default=32)
    start: int = static(default=30)
    hazard: float | None = static(default=None)
    outlier: float = static(default=0.01)
    inflation: float = static(default=100.0)
    drift: float = static(default=0.5)
    discounts: tuple[float, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(window=checks.whole_number("window", self.window, 2, MOST_ROWS))
        self._set(start=checks.whole_number("start", self.start, 2 * _LAG, MOST_ROWS))
        for name in ("outlier", "drift", *["hazard"] * (self.hazard is not None)):
            value = checks.number(name, getattr(self, name))
            self._set(**{name: checks.probabilities(name, value)[0]})
        if checks.number("inflation", self.inflation) <= 1:
            raise ValueError(f"inflation must be above 1; got {self.inflation}")
        self._set(inflation=float(self.inflation))
        if self.discounts is not None:
            self._set(discounts=checks.probabilities("discounts", self.discounts))
            checks.whole_number("the number of discounts", len(self.discounts), 1, MOST_ROWS)


def first_belief(method: Daumer, dtype: Any) -> Belief:
    first, zero = jnp.zeros((2, method.start), dtype), jnp.zeros((), dtype)
    return Belief(first, zero, zero, jnp.array(False), *_started(method, first))


def step(
    method: Daumer, before: Belief, y: Array, elapsed: Array, row: Array, quiet_rows: Array
) -> tuple[Belief, Assessment]:
    observed, units, idle = jnp.isfinite(y), before.units, before.idle + elapsed
    y, hazard = jnp.where(observed, y, 0), method.hazard or 1 / quiet_rows
    first = jnp.column_stack([before.first[:, 1:], jnp.stack([y, idle])])
    seen = jnp.minimum(before.seen + 1, method.start)
    is_ready = (seen == method.start) & (jnp.ptp(first[0]) > 0)
    warming = Belief(first, seen, 0 * idle, is_ready, *_started(method, first))
    warming = choose(observed, warming, before._replace(idle=idle))

    standard = jnp.where(observed, units.standardised(y), before.watch.last)
    watch, *found = _watched(
        method, before.watch, standard, observed, units.intervals(elapsed), hazard
    )
    after = choose(before.is_warm, before._replace(watch=watch), warming)
    alarm, outlier, posterior = (x * before.is_warm for x in found)
    mean, cov = after.watch.filters
    level = after.units.restored(jnp.stack([mean[0, 0], linalg.root(cov[0, 0, 0])]))
    V, discount = (
        after.units.size**2 * after.watch.variances.V,
        after.watch.variances.discount[0],
    )
    unknown = level.at[1].set(jnp.inf), jnp.nan, jnp.nan
    estimates = choose(after.is_warm, (level, V, discount), unknown)
    began = row - jnp.argmax(posterior)
    return after, assessed(alarm, began, posterior.sum(), outlier, *estimates, posterior)


def _watched(
    method: Daumer, watch: Watch, y: Array, observed: Array, elapsed: Array, hazard: Any
) -> Any:
    """The next watch, the alarm, the outlier's probability, and the change time's posterior."""
    V, (steady, moving), old = watch.variances.V, watch.variances.discount, watch.filters
    W = V * (1 - moving) ** 2 / moving
    born = Filters.drifting(old.mean[0, 1], old.cov[0, 0, 1], watch.last, V, W)
    filters = jax.tree.map(lambda x, new: jnp.insert(x[..., :-1], 1, new, -1), old, born)
    drifts = np.arange(method.window + 1) > 0
    filters = filters.predicted(drifts, jnp.where(drifts, moving, steady), elapsed)
    newest = jnp.log(observed * hazard / (1 - hazard)).astype(y.dtype)
    priors = jnp.concatenate([jnp.stack([0 * y, newest]), watch.log_odds[:-1]])

    # §4.5 within §3.2: each change time has the N-filter's density too, for an outlier.
    wild = np.log(method.outlier).item() + filters.log_density(y, method.inflation * V)[0]
    usual = np.log1p(-method.outlier).item() + filters.log_density(y, V) - wild
    logs = priors + observed * jax.nn.softplus(usual)
    posterior, outliers = jax.nn.softmax(logs), jnp.where(observed, special.expit(-usual), 1)
    outlier, change = (posterior * outliers).sum() / posterior.sum(), posterior[1:].sum()
    filters, alarm = filters.updated(y, V, outliers), watch.is_armed & (change > REPORTED)

    # At an alarm, the filters without a change move to the new level, and learn nothing.
    variances = watch.variances.updated(y, elapsed, jnp.where(alarm, 1, outlier))
    level = posterior[1:] @ filters.mean[0, 1:] / jnp.where(alarm, change, 1)
    moved = {name: getattr(variances, name).moved_to(level) for name in _BANKS}
    settled = (
        variances._replace(**moved),
        filters._replace(mean=filters.mean.at[0, 0].set(level)),
    )
    is_armed = (watch.is_armed | (change < _REARMED)) & ~alarm
    variances, filters = choose(alarm, settled, (variances, filters))
    after = Watch(variances, filters, logs[1:] - logs[0], y, is_armed)
    return after, alarm, outlier * observed, posterior[1:]


def _started(method: Daumer, first: Float[Array, "2 start"]) -> tuple[Units, Watch]:
    """§4.6. A difference over j rows has the variance 2V + jW."""
    values, spread = first[0] - first[0, -1], jnp.ptp(first[0])
    size = spread + (spread == 0)
    near, far = (jnp.var((values[j:] - values[:-j]) / size) for j in (1, _LAG))
    near = jnp.maximum(near, linalg.epsilon(near))
    ratio = jnp.clip(2 * (far - near) / jnp.maximum(_LAG * near - far, 0), *_RATIOS)
    V, zero = near / (2 + ratio), jnp.zeros_like(near)
    W, ratios = ratio * V, ratio * jnp.asarray(_AROUND, V.dtype)
    discounts = 2 / (2 + ratios + jnp.sqrt(ratios * (4 + ratios)))  # r = (1 - δ)² / δ
    discounts = jnp.asarray(method.discounts or discounts, V.dtype)
    steady = Filters(jnp.zeros(2, V.dtype), jnp.diag(jnp.array([V + W, zero])))
    kinds = steady, Filters.drifting(zero, V + W, zero, V, W)
    pair = jax.tree.map(lambda *x: jnp.stack(x, -1), *kinds)
    variances = Variances(
        pair,
        zero + 1,
        jnp.full(2, V),
        jnp.log(jnp.array([1 - method.drift, method.drift], V.dtype)),
        jax.tree.map(lambda x: jnp.repeat(x[..., None], len(discounts), -1), pair),
        discounts,
        jnp.zeros((2, len(discounts)), V.dtype),
    )
    filters = jax.tree.map(lambda x: x[..., np.minimum(np.arange(method.window + 1), 1)], pair)
    watch = Watch(variances, filters, jnp.full(method.window, zero - jnp.inf), zero, zero == 0)
    return Units(first[0, -1], size, usual_interval(first[1, 1:])), watch
