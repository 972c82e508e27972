"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014).

A sweep is a bootstrap filter whose last particle is held to the path before. That leaves the
posterior of the path as it is, for any number of particles from 2 up.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.core import loops
from jaxfilter.core.types import Data, Time
from jaxfilter.models import density, propagation
from jaxfilter.models.state_space import StateSpace
from jaxfilter.smc import backward, feynman_kac
from jaxfilter.smc.backward import History, independent_draws
from jaxfilter.smc.feynman_kac import Cloud
from jaxfilter.smc.weights import Weights

Path = Float[Array, "T+1 d"]  # from x₀ on


def draw_path(
    model: StateSpace, y: Data, n: int, sweeps: int, key: PRNGKeyArray
) -> tuple[Float[Array, "T d"], Float[Array, ""]]:
    """The path after so many sweeps, and the log-likelihood by the plain filter that began them."""

    def sweep(path: Path, row: tuple[Array, PRNGKeyArray]) -> tuple[Path, Array]:
        return conditional_smc(model, y, n, path, *row)

    blank = jnp.zeros((len(y) + 1, model.state_size), y.dtype)
    rows = jnp.arange(sweeps + 1) > 0, jax.random.split(key, sweeps + 1)
    path, totals = lax.scan(sweep, blank, rows)
    return path[1:], totals[0]


def conditional_smc(
    model: StateSpace, y: Data, n: int, reference: Path, is_held: Array, key: PRNGKeyArray
) -> tuple[Path, Float[Array, ""]]:
    key, drawing, linking = jax.random.split(key, 3)
    is_last = (jnp.arange(n) == n - 1) & is_held
    first = jnp.where(is_last[:, None], reference[0], model.sample_initial(drawing, n))
    # Without a density, the held path keeps its own ancestors, and early states mix slowly.
    is_linked = density.has_density(model) and density.is_invertible(model, first, jnp.int32(0))

    def step(cloud: Cloud, row: tuple[Array, Array], t: Time) -> tuple[Cloud, Any]:
        y, held = row

        def select(weights: Weights, key: PRNGKeyArray) -> Any:
            parent: Any = n - 1
            if is_linked is not False:
                steps = jax.vmap(model.log_step, (None, 0, None))(held, cloud.particles, t)
                chances, total = Weights.of(weights.logs + steps)
                drawn = independent_draws(jax.random.fold_in(linking, t), chances.logs, ())
                parent = jnp.where(is_linked & jnp.isfinite(total), drawn, parent)
            parents = jnp.where(is_last, parent, independent_draws(key, weights.logs, (n,)))
            return parents, jnp.full(n, -math.log(n), y.dtype)

        def propagate(parents: Array, key: PRNGKeyArray) -> tuple[Array, Array, None]:
            xs = propagation.propagate(model, cloud.particles[parents], key, t)[0]
            xs = jnp.where(is_last[:, None], held, xs)
            return xs, model.log_observation(xs, y, t), None

        after, term, _ = feynman_kac.advance(cloud, select, propagate)
        return after, (History(after.particles, after.parents), term)

    cloud = Cloud.first(first, jnp.zeros(n, y.dtype), key)
    last, (history, terms) = loops.scan(step, cloud, loops.PerStep((y, reference[1:])), len(y))
    history = history.after(History(first, cloud.parents))
    return backward.trace_back(
        history, independent_draws(last.key, last.weights.logs, ())
    ), terms.sum()
