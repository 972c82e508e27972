"""Bounds that hold the posterior of every time step, found by running coarse grids."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.core import loops
from jaxfilter.core.types import Data, Time
from jaxfilter.methods.grid import recursion
from jaxfilter.methods.grid.recursion import Discretised
from jaxfilter.models.state_space import StateSpace

_PILOT_CELLS = 300
_MOST_PILOTS = 30
# The mass that may be left out on each side, and the margin added, as a share of the span.
_TAIL, _MARGIN = 1e-5, 0.15


def find_bounds(model: StateSpace, y: Data, is_walk: bool) -> Float[Array, " 2"]:
    """Widen a side that mass escapes from, and otherwise close in on where the mass lies."""
    model, y = lax.stop_gradient((model, y))
    outward = jnp.array([-1, 1], y.dtype)

    def pilot(state: Any) -> Any:
        count, bounds, _ = state
        escaped, held = _survey(Discretised.of(model, bounds, _PILOT_CELLS, is_walk), y)
        span, leaks = bounds[1] - bounds[0], escaped > 10 * _TAIL
        snug = held + outward * _MARGIN * (held[1] - held[0])
        settled = ~leaks.any() & (snug[1] - snug[0] > span / 2)
        bounds = jnp.where(leaks.any(), bounds + outward * leaks * span, snug)
        return count + 1, bounds, settled

    state = 0, _first_guess(model, y, outward), jnp.array(False)
    return lax.while_loop(lambda s: (s[0] < _MOST_PILOTS) & ~s[2], pilot, state)[1]


def _first_guess(model: StateSpace, y: Data, outward: Array) -> Float[Array, " 2"]:
    """The bulk of the first prediction, and the states at which each time step would be typical."""
    starting, moving = jax.random.split(jax.random.key(0))
    xs, vs = model.sample_initial(starting, 64), model.sample_noise(moving, 64)
    ahead = jax.vmap(model.move, (0, 0, None))(xs, vs, jnp.int32(0))
    ends = jnp.quantile(jnp.concatenate([xs, ahead]), jnp.array([0.1, 0.9], y.dtype))
    ends += outward * 2 * (ends[1] - ends[0])
    if not any(model.diffuse):
        return ends

    def typical(row: Array, t: Time) -> Array:  # only a linear model can be diffuse
        offset, slope = jax.jvp(lambda x: model.observe(x, t).mean, (xs[0] * 0,), (xs[0] * 0 + 1,))
        return jnp.where(slope == 0, jnp.nan, (row - offset) / slope)

    states = jax.vmap(typical)(y, jnp.arange(len(y), dtype=jnp.int32))
    found = jnp.stack([jnp.nanmin(states), jnp.nanmax(states)])
    return jnp.nan_to_num(found) + outward * (ends[1] - ends[0])


def _survey(grid: Discretised, y: Data) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """What escaped on each side, and the interval that held the rest."""
    edges = grid.cells.edges

    def extent(belief: recursion.GridDensity, tail: float = _TAIL) -> Array:
        masses = belief.masses
        low, high = (jnp.sum(jnp.cumsum(side) < tail) for side in (masses, masses[::-1]))
        return jnp.stack(
            [edges[jnp.maximum(low - 1, 0)], edges[len(masses) - jnp.maximum(high - 1, 0)]]
        )

    def step(belief: recursion.GridDensity, row: Array, t: Time) -> Any:
        after = recursion.update(grid, belief, recursion.predict(grid, belief, t), row, t)[0]
        # A gap would let heavy tails widen the grid without end.
        ignored = after.flat | (jnp.isnan(row).all() & heavy)
        # So would the first step after a flat prior, whose posterior has the observation's tails.
        bulk, held = extent(after, 0.25), extent(after)
        reach = bulk + jnp.array([-1, 1], y.dtype) * 10 * (bulk[1] - bulk[0])
        held = jnp.where(belief.flat, jnp.clip(held, *reach), held)
        contained = belief.flat & (reach[0] > edges[0]) & (reach[1] < edges[-1])
        escaped = jnp.where(ignored | contained, belief.escaped, after.escaped)
        return after._replace(escaped=escaped), jnp.where(ignored, jnp.nan, held)

    heavy, first = grid.steps.heavy_tailed, recursion.begin(grid)
    if grid.is_walk:
        first = first._replace(escaped=jnp.zeros_like(first.escaped))
    last, extents = loops.scan(step, first, loops.PerStep(y), len(y))
    if not (grid.is_walk or any(grid.model.diffuse)):
        extents = jnp.concatenate([extents, extent(first)[None]])
    held = jnp.stack([jnp.nanmin(extents), jnp.nanmax(extents)])
    if grid.is_walk and not any(grid.model.diffuse):
        starts = _useful_starts(grid, held)
        held = jnp.stack([jnp.fmin(held[0], starts[0]), jnp.fmax(held[1], starts[1])])
    return last.escaped, jnp.where(jnp.isnan(held), edges[jnp.array([0, -1])], held)


def _useful_starts(grid: Discretised, held: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The part of a random walk's prior from which a step can reach `held`. It may be very wide."""
    xs = grid.model.sample_initial(jax.random.key(0), 1024)
    outward = jnp.array([-1, 1], held.dtype)
    prior = jnp.stack([xs.min(), xs.max()]) + outward * jnp.ptp(xs) / 4
    return jnp.clip(held - grid.steps.drift[0] + outward * 2 * grid.steps.far[0], *prior)
