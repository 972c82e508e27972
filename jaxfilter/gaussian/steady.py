"""The likelihood, with gains that have reached their steady state used again.

A block of time steps that begins with the covariance of the last one, and has the same gaps, has
the same gains. Derivatives may not have settled when values have, so this gives values only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.core import linalg
from jaxfilter.gaussian import filtering, passes
from jaxfilter.gaussian.filtering import BLOCK, Augmented, Filtered
from jaxfilter.gaussian.information import Sums
from jaxfilter.gaussian.passes import Covariance, Options
from jaxfilter.gaussian.recursions import Gains
from jaxfilter.gaussian.system import Steps

# The share by which P may have moved over the whole series, had it kept its last pace.
_DRIFT = 1e-10


class _Block(NamedTuple):
    cov: Float[Array, "d d"]  # at its start
    observed: Bool[Array, "block n"]
    gains: Gains


def sums(
    steps: Steps,
    belief: Augmented,
    leverage: Float[Array, " d"],
    options: Options,
    size: int = BLOCK,
) -> Sums:
    """Not for a belief that is wanted afterwards: its covariance may have run past the end."""
    if not steps.constant or options.parallel or len(steps) <= 2 * size:
        return filtering.run(steps, belief, options)[1]
    size = filtering.even_block(len(steps), size)
    drift = _DRIFT * size / len(steps)

    def advance(
        steps: Steps, carry: tuple[Augmented, _Block]
    ) -> tuple[tuple[Augmented, _Block], Filtered]:
        belief, last = carry
        P, observed = belief.covariance.cov, steps.observed.rows
        active = jnp.ones(size, bool) if steps.active is None else steps.active.rows

        def anew() -> tuple[Covariance, _Block]:
            covariance, gains, _ = passes.covariances(steps, belief.covariance)
            return covariance, _Block(P, observed, gains)

        other_gaps = ((observed != last.observed) & active[:, None]).any()
        differs = other_gaps | (active[0] & ~_is_settled(last.cov, P, leverage, drift))
        covariance, last = if_any(differs, anew, lambda: (belief.covariance, last), in_loop=True)
        gains = last.gains._replace(precision=jnp.where(observed, last.gains.precision, 0))
        belief, filtered = filtering.with_gains(
            steps, belief._replace(covariance=covariance), gains
        )
        return (belief, last), filtered

    P, shape = belief.covariance.cov, (size, steps.y.rows.shape[1])
    gains = Gains(jnp.zeros((*shape, len(P)), P.dtype), jnp.zeros(shape, P.dtype))
    first = _Block(jnp.full_like(P, jnp.nan), jnp.zeros(shape, bool), gains)
    return filtering.in_blocks(advance, steps, (belief, first), options.burn_in, size)[1]


def _is_settled(before: Array, after: Array, leverage: Array, drift: float) -> Bool[Array, ""]:
    variances = linalg.diagonal(after)
    # A change that is small beside a state's variance may be large beside an innovation's.
    own, felt = linalg.root(variances), linalg.root(jnp.minimum(variances, 1 / leverage))
    rounding = 8 * linalg.epsilon(after) * own[:, None] * own
    return (jnp.abs(after - before) <= jnp.maximum(rounding, drift * felt[:, None] * felt)).all()
