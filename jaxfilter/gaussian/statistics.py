"""What the smoother knows beyond the states: the observation noise and lag-one covariances.

Durbin and Koopman (2012), §4.5, §4.7 and §7.5; Shumway and Stoffer (1982). The data must determine
every diffuse state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.core.diagonal import Diagonal, dense
from jaxfilter.core.loops import all_rows
from jaxfilter.gaussian import backward, initial
from jaxfilter.gaussian.backward import Visit, expected_outer
from jaxfilter.gaussian.conditioning import condition, whitening
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import System, observe


class Statistics(NamedTuple):
    mean: Float[Array, "T+1 d"]  # from x₀ on
    cov: Float[Array, "T+1 d d"]
    lag_one_cov: Float[Array, "T d d"]  # of each state with the one before
    noise_mean: Float[Array, "T n"]  # of w, in the missing entries too
    noise_cov: Float[Array, "T n n"]
    noise_state_cov: Float[Array, "T n d"]
    log_likelihood: Float[Array, ""]


def smoothed_statistics(
    system: System,
    y: Float[Array, "T n"],
    observed: Bool[Array, "T n"],
    active: Bool[Array, " T"] | None = None,
) -> Statistics:
    steps, start = observe(system, y, observed, active), initial.split(system, smoothing=True)
    ahead = backward.forward(
        steps, start, initial.diffuse_columns(system), Options(), lambda _, *x: x
    )

    def smoothed(P: Array, means: Any, later: Any) -> tuple[Any, Array]:
        groups = tuple(m + P @ r for m, r in zip(ahead.given(means), later.r, strict=True))
        return groups, P - P @ later.N @ P

    def over_delta(left: Any, right: Any) -> Any:
        return expected_outer(left[1:], right[1:]) if left[1:] else 0

    def visit(now: Visit) -> tuple[None, Any]:
        (P, _), step, N = now.record.covs, now.step, now.predicted.N
        pairs = zip(now.record.covs, now.record.means, (now.previous, now.filtered), strict=True)
        (before, before_cov), (after, after_cov) = (smoothed(*one) for one in pairs)
        assert N is not None
        moved, ahead_cov = step.moves.F @ P, step.moves.F.sandwich(P) + step.state_noise
        lagged = moved - ahead_cov @ N @ moved + over_delta(after, before)
        return None, (
            (before[0][:, 0], before_cov + over_delta(before, before)),
            (after[0][:, 0], after_cov + over_delta(after, after)),
            lagged,
        )

    def block(steps: Any, record: Any, carry: Any) -> Any:
        return backward.walk_back(steps, record, carry, ahead.given, visit, at_once=False)

    before, after, lagged = ahead.revisit(block, (backward.terminal(ahead.last), None))[1]
    H, R = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(y), *x.shape[1:])),
        (all_rows(system.H), all_rows(system.R)),
    )
    centred = jnp.where(observed, y if system.d is None else y - all_rows(system.d), 0)
    errors = jax.vmap(_observation_noise)(H, R, centred, observed, *after)
    mean, cov = (jnp.concatenate([a[:1], b]) for a, b in zip(before, after, strict=True))
    return Statistics(mean, cov, lagged, *errors, ahead.sums.log_likelihood())


def _observation_noise(
    H: Array, R: Any, y: Array, observed: Array, mean: Array, cov: Array
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n d"]]:
    """w, its covariance, and that with x. A missing entry's noise is regressed on the others'."""
    if isinstance(R, Diagonal):
        noise, seen, left = observed * (y - H @ mean), observed[:, None] * H, dense(R)
    else:
        spread, left = condition(R, R, whitening(R, observed))
        spread = jnp.where(observed[:, None], jnp.eye(len(y), dtype=R.dtype), spread)
        noise, seen = spread @ (y - H @ mean), spread @ H
    return noise, left * ~observed * ~observed[:, None] + seen @ cov @ seen.T, -seen @ cov
