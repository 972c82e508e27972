"""The filter on a grid with given bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core import weighted
from jaxfilter.core.linalg import reciprocal
from jaxfilter.core.pytree import Module, static
from jaxfilter.core.status import Status, first_failure
from jaxfilter.core.types import Observation, Time
from jaxfilter.methods.grid import kernel as kernels
from jaxfilter.methods.grid.kernel import Cells, Convolution, Kernel, Spread
from jaxfilter.methods.grid.steps import StepSizes
from jaxfilter.models import density
from jaxfilter.models.state_space import StateSpace

# The share of the posterior that may lie outside. Heavy tails always lose some in a gap, or
# in the first time step after a flat prior.
_MOST_ESCAPED, _GAP_DISCOUNT = 1e-3, 0.02


class Discretised(Module):
    """A model laid on a grid. `steady` is its kernel, unless that varies in time."""

    model: StateSpace
    cells: Cells
    steady: Kernel | None
    steps: StepSizes
    is_walk: bool = static()

    @classmethod
    def of(
        cls, model: StateSpace, bounds: Float[Array, " 2"], n: int, is_walk: bool
    ) -> "Discretised":
        cells = Cells(jnp.linspace(bounds[0], bounds[1], n + 1, dtype=model.dtype))
        steady = density.is_steady(model)
        kernel = kernels.kernel(model, cells, jnp.int32(0), is_walk) if steady else None
        return cls(model, cells, kernel, StepSizes.of(model, bounds), is_walk)

    def kernel(self, t: Time) -> Kernel:
        return self.steady or kernels.kernel(self.model, self.cells, t, self.is_walk)


class GridDensity(NamedTuple):
    spread: Spread
    cells: Cells
    flat: Bool[Array, ""]  # a diffuse state that no time step has touched
    escaped: Float[Array, " 2"]  # the most of any posterior that lay below, and above
    narrowest: Float[Array, ""]  # the least variance of any posterior
    invertible: Bool[Array, ""]

    @property
    def masses(self) -> Float[Array, " n"]:
        inside = self.spread[1:-1]
        return inside / inside.sum()

    def inner_levels(self, levels: tuple[float, ...]) -> Float[Array, " q"]:
        """Levels of the whole distribution, as levels of its part inside the grid."""
        outer = jnp.array(levels, self.spread.dtype)
        return jnp.where(self.flat, outer, (outer - self.spread[0]) / self.spread[1:-1].sum())

    def moments(self) -> tuple[Float[Array, " 1"], Float[Array, "1 1"]]:
        mean, cov = weighted.moments(self.cells.centres[:, None], self.masses)
        return mean, jnp.where(self.flat, jnp.inf, cov)

    @property
    def status(self) -> Int[Array, ""]:
        return first_failure(
            (~self.invertible, Status.NO_DENSITY),
            (self.escaped.max() > _MOST_ESCAPED, Status.OUT_OF_BOUNDS),
            (self.narrowest < (self.cells.width / 2) ** 2, Status.GRID_TOO_COARSE),
        )


def begin(grid: Discretised) -> GridDensity:
    model, cells, flat = grid.model, grid.cells, any(grid.model.diffuse)
    if flat:  # the limit of √κ N(0, κ), as in the Kalman filter's diffuse likelihood
        spread = jnp.pad(jnp.full_like(cells.centres, cells.width / jnp.sqrt(2 * jnp.pi)), 1)
    else:
        spread = kernels.cell_masses(model.initial, cells)
    escaped = spread[jnp.array([0, -1])]
    if isinstance(kernel := grid.kernel(jnp.int32(0)), Convolution):
        # A random walk's start may lie outside, if no step would bring it to the middle.
        inward = kernel.exits[len(kernel.exits) // 2]
        escaped *= inward[::-1]
    lost = grid.steps.lost_in(cells.width, by_density=model.transition_log_prob is not None)
    narrowest = jnp.where(lost, 0, jnp.inf).astype(model.dtype)
    invertible = density.is_invertible(model, cells.centres[:, None], jnp.int32(0))
    return GridDensity(
        spread, cells, jnp.array(flat), lax.stop_gradient(escaped), narrowest, invertible
    )


def predict(grid: Discretised, belief: GridDensity, t: Time) -> Spread:
    """Mass that has left the grid stays outside."""

    @jax.checkpoint  # a kernel that varies in time is too large to store for each time step
    def moved(spread: Spread) -> Spread:
        return grid.kernel(t).forward(spread[1:-1]) + spread.at[1:-1].set(0)

    if not any(grid.model.diffuse):
        return moved(belief.spread)
    zero = jnp.zeros(1, grid.model.dtype)
    stretch = jnp.abs(jax.jacfwd(grid.model.move)(zero, zero, t)[0, 0])
    return jnp.where(belief.flat, belief.spread / stretch, moved(belief.spread))


def update(
    grid: Discretised, belief: GridDensity, predicted: Spread, y: Observation, t: Time
) -> tuple[GridDensity, Float[Array, ""]]:
    """The posterior, and log p(y | the time steps before). Mass outside is weighed at the edge."""
    logs = grid.model.log_observation(grid.cells.centres[:, None], y, t)
    # Shifting by the peak of the product, not of the likelihood, keeps a far outlier finite.
    prior, present = predicted[1:-1], ~jnp.isnan(y).all()
    # A time step whose regressor is 0 has a likelihood, but leaves a diffuse state diffuse.
    seen = present & ~(belief.flat & jnp.all(logs == logs[0]))
    usable = prior > jnp.finfo(prior.dtype).tiny ** 0.9
    terms = jnp.where(usable, jnp.log(jnp.where(usable, prior, 1)) + logs, -jnp.inf)
    peak = lax.stop_gradient(terms.max())
    possible = ~jnp.isneginf(peak)
    joint = jnp.exp(terms - jnp.where(possible, peak, 0))
    total = jnp.where(possible, joint.sum(), 1)
    log_likelihood = peak + jnp.log(total)

    ends = jnp.array([0, -1])
    outside = jnp.where(belief.flat, _GAP_DISCOUNT * prior[ends] * len(prior), predicted[ends])
    escaped = jnp.exp(jnp.log(outside) + logs[ends] - jnp.where(possible, log_likelihood, 0))
    discount = jnp.where(grid.steps.heavy_tailed, _GAP_DISCOUNT, 1)
    escaped = jnp.where(seen, escaped, discount * predicted[ends] * ~belief.flat)
    # Where the prior has underflowed, the posterior piles up against what is left of it.
    cliff = seen & jnp.any(
        (joint > _MOST_ESCAPED * total) & (prior < jnp.finfo(prior.dtype).tiny ** 0.8)
    )
    spread = jnp.where(seen & possible, jnp.pad(joint * reciprocal(total, possible), 1), predicted)
    belief = belief._replace(spread=spread, flat=belief.flat & ~seen)
    belief = belief._replace(
        escaped=jnp.fmax(belief.escaped, lax.stop_gradient(escaped + cliff)),
        narrowest=jnp.minimum(belief.narrowest, lax.stop_gradient(belief.moments()[1][0, 0])),
    )
    return belief, jnp.where(seen, log_likelihood, jnp.where(present, logs[0], 0))
