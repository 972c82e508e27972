"""`jf.IteratedFiltering`: IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.core import loops
from jaxfilter.core.checks import number, whole_number
from jaxfilter.core.model import general_form
from jaxfilter.core.pytree import internal, static
from jaxfilter.core.types import Observation, Time
from jaxfilter.inference.estimators import Estimator, Problem
from jaxfilter.inference.minimise import Minimum, unmeasured
from jaxfilter.inference.request import Request
from jaxfilter.inference.searches import Point
from jaxfilter.inference.ticks import tick
from jaxfilter.methods.particle.method import Particle
from jaxfilter.models.state_space import StateSpace
from jaxfilter.smc import feynman_kac
from jaxfilter.smc.feynman_kac import Cloud, adaptive_resampling
from jaxfilter.smc.weights import Weights

_FINAL_FILTERS = 10
# In log-likelihood. Two searches that end this close have found the same maximum.
_AGREEMENT = 2.0


class IteratedFiltering(Estimator):
    """The `optimizer` of `jf.fit` for a model that can only be simulated. It needs no gradient.

    Each particle of `jf.Particle` carries parameters of its own, which take a random walk. Each of
    `max_steps` passes over the data starts from the last one's, with smaller steps.

    Args:
        searches: How many to run side by side from each start. The best is kept, and `converged`
            says whether another came within 2 of its log-likelihood.
        spread: The walk's deviation over the whole first pass, in numbers for which 1 is large.
        cooling: The share of that which is left in the last pass.

    Example:
        >>> optimizer = jf.IteratedFiltering(searches=8)
    """

    max_steps: int = internal(default=60, init=False)
    searches: int = static(default=4)
    _: KW_ONLY
    spread: float = static(default=0.3)
    cooling: float = static(default=0.1)

    is_random: ClassVar[bool] = True
    uses_gradient: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(
            searches=whole_number("searches", self.searches, least=2, most=10**4),
            spread=float(number("spread", self.spread, positive=True)),
            cooling=float(number("cooling", self.cooling, positive=True)),
        )
        if self.cooling > 1:
            raise ValueError(f"cooling must be at most 1; got {self.cooling}")

    def check(self, request: Request) -> None:
        if not isinstance(request.method, Particle):
            raise TypeError(f"jf.IteratedFiltering needs a jf.Particle; got {request.method}")
        if request.likelihood.is_pooled:
            raise TypeError("jf.IteratedFiltering takes one sequence, not a jf.Sequences")

    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        assert problem.key is not None and isinstance(problem.method, Particle)
        searching, scoring = jax.random.split(problem.key)
        starts = jnp.repeat(problem.starts, self.searches, 0)

        def iterate(swarms: Array, at: Array) -> tuple[Array, Array]:
            tick(problem.ticket)
            spread = self.spread * self.cooling ** (at / max(self.max_steps - 1, 1))
            keys = jax.random.split(jax.random.fold_in(searching, at), len(swarms))
            return jax.vmap(lambda *own: _perturbed_filter(problem, spread, *own))(swarms, keys)

        swarms = jnp.repeat(starts[:, None], problem.method.n, 1)
        swarms, history = lax.scan(iterate, swarms, jnp.arange(self.max_steps))
        ends = swarms.mean(1)

        def value_at(best: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
            """The best search is scored afresh at the end, as it was picked partly for luck."""
            (lowest, chosen), (at, key) = best, row
            x = ends[jnp.where(at < len(ends), at, chosen)]
            keys = jax.random.split(key, _FINAL_FILTERS)
            losses = jax.vmap(problem.loss, (None, 0))(x, keys)
            value = math.log(_FINAL_FILTERS) - jax.nn.logsumexp(-losses)
            is_lower = (value < lowest) & (at < len(ends))
            return (jnp.where(is_lower, value, lowest), jnp.where(is_lower, at, chosen)), value

        rows = jnp.arange(len(ends) + 1), jax.random.split(scoring, len(ends) + 1)
        (lowest, chosen), values = lax.scan(
            value_at, (jnp.full((), jnp.inf, ends.dtype), rows[0][0]), rows
        )
        converged = (values[:-1] < lowest + _AGREEMENT).sum() > 1
        point = Point(ends[chosen], values[-1], 0 * ends[0])
        return unmeasured(point, converged, history[:, chosen]), jnp.int32(self.max_steps)


def _perturbed_filter(
    problem: Problem, spread: Array, swarm: Float[Array, "n k"], key: PRNGKeyArray
) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
    """The swarm after one pass, and that pass's log-likelihood."""
    y, method = problem.likelihood.y, problem.method
    assert isinstance(method, Particle)
    deviation = (spread / math.sqrt(len(y) + 1)).astype(y.dtype)

    def model_at(x: Array) -> StateSpace:
        return general_form(problem.likelihood.model(problem.space.constrain(x)), y.dtype)

    def jittered(swarm: Array, key: PRNGKeyArray) -> Array:
        return swarm + deviation * random.normal(key, swarm.shape, y.dtype)

    def select(weights: Weights, key: PRNGKeyArray) -> Any:
        return adaptive_resampling(method.resampling, 1, weights, key)

    def step(cloud: Cloud, y: Observation, t: Time) -> tuple[Cloud, Array]:
        def move(x: Array, state: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            model = model_at(x)
            state = model.move(state, model.sample_noise(key, 1)[0], t)
            log = model.log_observation(state[None], y, t)[0]
            return state, jnp.where(jnp.isnan(log), -jnp.inf, log)  # as for an invalid parameter

        def propagate(parents: Array, walking: PRNGKeyArray, moving: PRNGKeyArray) -> Any:
            swarm, states = jax.tree.map(lambda x: x[parents], cloud.particles)
            swarm = jittered(swarm, walking)
            states, logs = jax.vmap(move)(swarm, states, jax.random.split(moving, method.n))
            return (swarm, states), logs, None

        return feynman_kac.advance(cloud, select, propagate, keys=2)[:2]

    walking, drawing, filtering, ending = jax.random.split(key, 4)
    swarm, keys = jittered(swarm, walking), jax.random.split(drawing, method.n)
    states = jax.vmap(lambda x, key: model_at(x).sample_initial(key, 1)[0])(swarm, keys)
    first = Cloud.first((swarm, states), jnp.zeros(method.n, y.dtype), filtering)
    last, terms = loops.scan(step, first, loops.PerStep(y), len(y))
    return last.particles[0][select(last.weights, ending)[0]], terms.sum()
