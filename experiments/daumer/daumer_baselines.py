"""Three other detectors. Unlike the monitor, each is told the true variances."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm

import jaxfilter as jf

LONGEST_RUN, RECENT = 200, 32


def cusum(y, threshold, wander):
    """Page's two-sided test for a shift of 1σ, on the errors of the true model's Kalman filter."""
    gain = wander * (jnp.sqrt(wander**2 + 4) - wander) / 2

    def step(carry, value):
        level, sums = carry
        error = value - level
        sums = jnp.maximum(sums + jnp.array([1, -1]) * error * jnp.sqrt(1 - gain) - 0.5, 0)
        alarm = sums.max() > threshold
        return (jnp.where(alarm, value, level + gain * error), sums * ~alarm), alarm

    return lax.scan(step, (y[0], jnp.zeros(2)), y)[1]


def bocpd(y, hazard, wander):
    """Adams and MacKay (2007), with a wandering level. It alarms on a new run at 95%."""

    def fresh(value):
        return jnp.eye(1, LONGEST_RUN)[0][::-1], jnp.full(LONGEST_RUN, value), jnp.ones(LONGEST_RUN)

    def step(carry, value):
        weights, means, variances = carry
        # The oldest two runs merge, which bounds the cost.
        keep = jnp.where(weights[-1] > weights[-2], -1, -2)
        means = jnp.concatenate([(weights @ means)[None], means[:-2], means[keep][None]])
        variances = jnp.concatenate([jnp.array([25.0]), variances[:-2], variances[keep][None]])
        weights = jnp.concatenate([hazard[None], weights[:-2], weights[-2:].sum()[None]])
        variances += wander**2
        weights *= norm.pdf(value, means, jnp.sqrt(variances + 1))
        weights, gains = weights / weights.sum(), variances / (variances + 1)
        after = weights, means + gains * (value - means), gains
        alarm = weights[:RECENT].sum() > 0.95
        return tuple(
            jnp.where(alarm, *pair) for pair in zip(fresh(value), after, strict=True)
        ), alarm

    return lax.scan(step, fresh(y[0]), y)[1]


def particle(y, threshold, wander, particles=1000, hazard=0.005):
    """The comparison that the paper proposes: Kitagawa's filter, with changes and outliers.

    A state is the level, its slope, the rows left in which a change is recent, and whether it is.
    """

    def transition(x, v, t):
        change = v[0] > norm.isf(hazard)
        slope = jnp.where(change & (v[1] > 0), 0.2 * v[2], x[1])
        level = x[0] + slope + wander * v[3] + (change & (v[1] <= 0)) * 6 * v[2]
        left = jnp.where(change, RECENT, x[2] - 1)
        return jnp.array([level, slope, left, left > 0])

    model = jf.StateSpace(
        initial=jf.dist.Normal(y[0] * jnp.eye(4)[0], jnp.array([1, 1e-6, 1e-6, 1e-6])),
        transition=transition,
        transition_noise=jf.dist.Normal(jnp.zeros(4)),
        observation=lambda x, t: jf.dist.Mixture(
            [0.99, 0.01], [jf.dist.Normal(x[0], 1.0), jf.dist.Normal(x[0], 10.0)]
        ),
    )
    chances = jf.filter(model, y, jf.Particle(particles), key=jax.random.key(0)).mean[:, 3]

    def step(is_armed, chance):
        alarm = is_armed & (chance > threshold)
        return (is_armed | (chance < 0.3)) & ~alarm, alarm

    return lax.scan(step, True, chances)[1]
