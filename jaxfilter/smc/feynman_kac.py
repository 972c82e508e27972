"""The step that every particle method takes: resample, move, and weigh by a potential."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.batching import if_any
from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.core.pytree import choose
from jaxfilter.core.status import Status, first_failure
from jaxfilter.smc import diversity
from jaxfilter.smc.resampling import ancestors
from jaxfilter.smc.weights import Weights

MOST_PARTICLES = 10**9
_COLLAPSED = 2


Offspring = tuple[
    Int[Array, " n"], Float[Array, " n"]
]  # parents, and their offspring's log weights


class Cloud(NamedTuple):
    particles: Any  # a pytree with an axis for the particles, which only the method reads
    weights: Weights
    parents: Int[Array, " n"]  # in the cloud of the time step before
    key: PRNGKeyArray
    least_ess: Float[Array, ""]
    has_density: Bool[Array, ""]  # False if a proposal needs one that cannot be derived
    was_diverse: Any = None  # for each state, whether the first particles all differed

    @classmethod
    def first(cls, particles: Any, logs: Float[Array, " n"], key: PRNGKeyArray) -> "Cloud":
        parents, n = jnp.arange(len(logs), dtype=jnp.int32), jnp.array(len(logs), logs.dtype)
        return cls(particles, Weights.of(logs)[0], parents, key, n, jnp.array(True))

    @property
    def status(self) -> Int[Array, ""]:
        collapsed = self.least_ess < min(_COLLAPSED, len(self.parents) / 2)
        return first_failure(
            (~self.has_density, Status.NO_DENSITY),
            (self.was_diverse is not None and self.impoverished.any(), Status.IMPOVERISHED),
            (collapsed, Status.WEIGHTS_COLLAPSED),
        )

    @property
    def impoverished(self) -> Bool[Array, " d"]:
        return diversity.impoverished(self.particles, self.was_diverse)


def advance(
    cloud: Cloud,
    select: Callable[[Weights, PRNGKeyArray], Offspring],
    propagate: Callable[..., tuple[Any, Float[Array, " n"], Any]],
    keys: int = 1,
) -> tuple[Cloud, Float[Array, ""], Any]:
    """The next cloud, the log of its normalising constant, and whatever else `propagate` gave.

    `propagate(parents, *keys)` returns the moved particles, their log potentials, and that.
    """
    key, selecting, *moving = random.split(cloud.key, 2 + keys)
    parents, logs = select(cloud.weights, selecting)
    particles, potentials, rest = propagate(parents, *moving)
    weights, log_constant = Weights.of(logs + potentials)
    least = jnp.minimum(cloud.least_ess, lax.stop_gradient(weights.ess))
    return Cloud(particles, weights, parents, key, least, *cloud[5:]), log_constant, rest


def adaptive_resampling(
    scheme: str, least: float, weights: Weights, key: PRNGKeyArray
) -> Offspring:
    """Resample if the effective sample size is below the share `least` of n."""
    n = len(weights.logs)

    def resampled() -> Offspring:
        parents = ancestors(scheme, key, weights.normalised)
        # The chance of being picked depends on the parameters, and a gradient that left it out
        # would be biased (Ścibior and Wood 2021).
        return parents, only_derivative(weights.logs[parents]) - math.log(n)

    return _if_due(bool(least) if least in (0, 1) else weights.ess < least * n, resampled, weights)


def tempered_resampling(weights: Weights, key: PRNGKeyArray) -> Offspring:
    """By the weights' square roots, so that a jump lives until later observations confirm it."""
    return guided_resampling("systematic", 0.8, weights.logs / 2, weights, key)


def guided_resampling(
    scheme: str, least: float, logs: Float[Array, " n"], weights: Weights, key: PRNGKeyArray
) -> Offspring:
    """By other weights, with these `logs`, which the offspring's own weights then make up for."""
    guide, n = Weights.of(logs)[0], len(logs)

    def resampled() -> Offspring:
        parents = ancestors(scheme, key, guide.normalised)
        return parents, (weights.logs - lax.stop_gradient(guide.logs))[parents] - math.log(n)

    return _if_due(bool(least) if least in (0, 1) else guide.ess < least * n, resampled, weights)


def _if_due(due: Any, resampled: Callable[[], Offspring], weights: Weights) -> Offspring:
    kept = jnp.arange(len(weights.logs), dtype=jnp.int32), weights.logs
    return if_any(due, lambda: choose(due, resampled(), kept), lambda: kept, in_loop=True)
