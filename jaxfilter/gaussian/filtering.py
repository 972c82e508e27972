"""The augmented Kalman filter (de Jong 1991; Durbin and Koopman 2012, §5.7).

The state is m + ξ + A δ. The plain filter runs as if δ were 0, and A is carried beside its mean.
Once δ is known about as well as the noise allows, it is collapsed into m and P. That changes no
result, and from then on the work on A can be skipped.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import with_derivative_of
from jaxfilter.core import linalg, loops
from jaxfilter.core.linalg import Sum
from jaxfilter.core.loops import PerStep
from jaxfilter.core.pytree import choose, replace
from jaxfilter.gaussian import initial, parallel, passes, square_root
from jaxfilter.gaussian.information import (
    Information,
    Innovations,
    Sums,
    absorb,
    posterior,
    with_unknown,
)
from jaxfilter.gaussian.passes import Covariance, Options
from jaxfilter.gaussian.recursions import Gains
from jaxfilter.gaussian.system import Steps

# Time steps between two looks at whether δ can be collapsed, or the gains used again.
BLOCK = 32
# A total of so few terms loses no more to rounding than the sum of the totals does.
_FEW_BLOCKS = 32
# δ is collapsed when it adds no more than this many innovation variances to any observation.
_COLLAPSIBLE = 10

# A mean, with None, variances or a covariance.
Moments = tuple[Float[Array, "*T k"], Any]


class Augmentation(NamedTuple):
    columns: Float[Array, "d c"]  # A
    information: Information
    leverage: Float[Array, " d"]
    is_open: Bool[Array, ""]  # once False, A is 0


class Augmented(NamedTuple):
    mean: Float[Array, "d 1"]
    covariance: Covariance
    augmentation: Augmentation | None


class Filtered(NamedTuple):
    innovations: Innovations
    impossible: Bool[Array, "T n"]
    moments: Any  # `Moments`, if any were asked for

    def sums(self, counted: Bool[Array, " T"] | bool = True, axis: Any = None) -> Sums:
        counted = counted if isinstance(counted, bool) else counted[:, None]
        precision = jnp.where(counted, self.innovations.precision, 0)
        sums = Sums.of(self.innovations._replace(precision=precision), axis)
        return passes.ruled_out(sums, (self.impossible & counted).any(axis))

    def residuals(self) -> Float[Array, "T n"]:
        """v / √S, and NaN for an observation that is missing or spent on a diffuse state."""
        error, precision, spent = self.innovations
        return jnp.where((precision > 0) & ~spent, error * linalg.root(precision), jnp.nan)


def begin(start: initial.Start, diffuse: tuple[bool, ...], options: Options) -> Augmented:
    augmentation = None
    if start.columns is not None:
        prior = Information.prior(np.array(diffuse), start.cov.dtype)
        augmentation = Augmentation(
            start.columns, prior, start.leverage, jnp.asarray(start.is_wide)
        )
    return Augmented(start.mean, Covariance.of(start.cov, options), augmentation)


def run(
    steps: Steps, belief: Augmented, options: Options, save: str | None = None
) -> tuple[Augmented, Sums, Filtered]:
    """Filter all the steps. `save` is None, "mean", "var" or "cov"."""
    advance_by = functools.partial(advance, save=save, at_once=options.parallel)
    size = len(steps) if options.parallel else even_block(len(steps), BLOCK)
    return in_blocks(advance_by, steps, belief, options.burn_in, size)


def even_block(length: int, most: int) -> int:
    """The size of block that needs the least padding, among those that make as few blocks."""
    return math.ceil(length / math.ceil(length / most))


def in_blocks(
    advance_by: Any, steps: Steps, carry: Any, burn_in: int, size: int
) -> tuple[Any, Sums, Filtered]:
    length = len(steps)
    if steps.active is None and length % size:
        steps = replace(steps, active=PerStep(jnp.ones(length, bool)))

    def block(state: Any, steps: Steps, index: Array) -> tuple[Any, Filtered]:
        carry, filtered = advance_by(steps, state[0])
        sums = filtered.sums(not burn_in or index * size + jnp.arange(size) >= burn_in, axis=())
        return (carry, tuple(map(Sum.plus, state[1], sums))), filtered

    # Each place in a block has its own totals, as XLA adds arrays faster than it sums one.
    count, zeros = -(-length // size), jnp.zeros_like(steps.y.rows[:size])
    totals = (Sum.of(zeros) if count > _FEW_BLOCKS else Sum(zeros, None),) * len(Sums._fields)
    blocks = loops.in_blocks(steps.prepared(), size)
    (carry, totals), filtered = loops.scan(block, (carry, totals), blocks, count)
    return (
        carry,
        Sums(*(total.value.sum() for total in totals)),
        loops.from_blocks(filtered, length),
    )


def advance(
    steps: Steps, belief: Augmented, save: str | None = None, at_once: bool = False
) -> tuple[Augmented, Filtered]:
    """Filter a few steps, which must be prepared."""

    def spread(step: Steps, _: Array, P: Array) -> Array | None:
        return _spread(P, step.readout, save)

    covariance, gains, spreads = passes.covariances(steps, belief.covariance, spread, at_once)
    return with_gains(steps, belief._replace(covariance=covariance), gains, spreads, save, at_once)


def with_gains(
    steps: Steps,
    belief: Augmented,
    gains: Gains,
    spreads: Array | None = None,
    save: str | None = None,
    at_once: bool = False,
) -> tuple[Augmented, Filtered]:
    """The rest of `advance`, once the covariance has moved."""
    keep = passes.filtered if save else passes.nothing
    (mean,), errors, means = passes.means(steps, gains, (belief.mean,), keep, at_once)
    impossible = passes.impossible(steps, gains, errors, belief.mean, mean)
    belief, wide = belief._replace(mean=mean), belief.augmentation
    given = (
        Innovations.plain(errors[0], gains.precision),
        (means[0][..., 0], spreads) if save else None,
    )

    def take_in(information: Information, row: Any) -> tuple[Information, Any]:
        errors, precisions, moments, columns = row
        information, innovations = absorb(information, errors, precisions)
        return information, (innovations, moments and _with_delta(moments, columns[0], information))

    def augmented() -> tuple[Augmented, Any]:
        assert wide is not None
        (A,), loadings, columns = passes.means(steps, gains, (wide.columns,), keep, at_once, False)
        rows = errors + loadings, gains.precision, given[1], columns
        in_turn = functools.partial(
            passes.sweep, take_in, wide.information, PerStep(rows), len(steps)
        )
        information, outputs = in_turn()
        if at_once:  # a QR has no derivative until every δ has been seen
            carries = parallel.information(*lax.stop_gradient((wide.information, *rows[:2])))
            information, outputs = with_derivative_of(in_turn(carries), (information, outputs))
        moved = wide._replace(columns=A, information=information)
        # Collapsing costs far more than one time step, and cannot succeed while δ is diffuse.
        after = if_any(
            len(steps) > 1 or ~information.diffuse.any(),
            lambda: _collapsed(belief, moved),
            lambda: belief._replace(augmentation=moved),
            in_loop=True,
        )
        return after, outputs

    belief, (innovations, moments) = if_any(
        wide is not None and wide.is_open, augmented, lambda: (belief, given), in_loop=True
    )
    return belief, Filtered(innovations, impossible, moments)


def moments(belief: Augmented, readout: Float[Array, "k d"] | None = None) -> Moments:
    """The mean and covariance of the state, or of `readout` times it."""

    def seen(x: Array) -> Array:
        return x if readout is None else readout @ x

    given = seen(belief.mean)[:, 0], _spread(belief.covariance.cov, readout, "cov")
    if (wide := belief.augmentation) is None:
        return given
    return if_any(
        wide.is_open,
        lambda: _with_delta(given, seen(wide.columns), wide.information),
        lambda: given,
        in_loop=True,
    )


def _spread(P: Float[Array, "d d"], readout: Array | None, save: str | None) -> Array | None:
    if save in (None, "mean"):
        return None
    cov = P if readout is None else readout @ P @ readout.T
    return cov if save == "cov" else linalg.diagonal(cov)


def _with_delta(given: Moments, columns: Float[Array, "k c"], information: Information) -> Moments:
    (mean, spread), found = given, posterior(information)
    mean += (columns @ found.mean)[:, 0]
    if spread is None:
        return mean, None
    root = columns @ found.root
    if spread.ndim == 1:
        return mean, with_unknown(spread + (root**2).sum(1), columns, spread, found)
    return mean, with_unknown(spread + root @ root.T, columns, linalg.diagonal(spread), found)


def _collapsed(belief: Augmented, wide: Augmentation) -> Augmented:
    found, (cov, factor) = posterior(wide.information), belief.covariance
    root = wide.columns @ found.root
    is_small = (initial.sizes(root, wide.leverage) <= _COLLAPSIBLE).all()
    closes = is_small & ~wide.information.diffuse.any()
    root, shift = (jnp.where(closes, x, 0) for x in (root, wide.columns @ found.mean))
    if factor is not None:
        factor = square_root.compressed(lax.stop_gradient(jnp.hstack([factor, root])))
    blank = Information.prior(np.zeros(len(found.mean), bool), cov.dtype)
    closed = Augmentation(jnp.zeros_like(root), blank, wide.leverage, jnp.array(False))
    covariance = Covariance(cov + root @ root.T, factor)
    return Augmented(belief.mean + shift, covariance, choose(closes, closed, wide))
