"""The probability of moving from each cell of a grid into each other."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.dependence import depends_on, only_arithmetic
from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.pytree import Module
from jaxfilter.core.types import TIME, Time
from jaxfilter.dist.base import Distribution
from jaxfilter.models import density
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.non_gaussian import LinearNonGaussian
from jaxfilter.models.state_space import StateSpace


class Cells(NamedTuple):
    edges: Float[Array, " n+1"]

    @property
    def centres(self) -> Float[Array, " n"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def width(self) -> Float[Array, ""]:
        return (self.edges[-1] - self.edges[0]) / (len(self.edges) - 1)


# Vectors of n + 2 probabilities have the mass below the grid first, and that above it last.
Spread = Float[Array, " n+2"]


class DenseKernel(Module):
    moves: Float[Array, "n n+2"]

    def forward(self, masses: Float[Array, " n"]) -> Spread:
        return masses @ self.moves

    def backward(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.moves @ jnp.pad(values, 1)

    def into(self, cell: Array) -> Float[Array, " n"]:
        return self.moves[:, cell + 1]


class Convolution(Module):
    """For a random walk. It is summed directly, since an FFT would drown the tails in rounding."""

    steps: Float[Array, " 2n-1"]  # the chance of moving 1 - n, ..., n - 1 cells
    exits: Float[Array, "n 2"]

    def forward(self, masses: Float[Array, " n"]) -> Spread:
        below, above = masses @ self.exits
        return jnp.concatenate([below[None], _convolve(masses, self.steps), above[None]])

    def backward(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return _convolve(values, self.steps[::-1])

    def into(self, cell: Array) -> Float[Array, " n"]:
        return lax.dynamic_slice_in_dim(self.steps, cell, len(self.exits))[::-1]


Kernel = DenseKernel | Convolution


def kernel(model: StateSpace, cells: Cells, t: Time, is_walk: bool) -> Kernel:
    n, width = len(cells.centres), cells.width
    if not is_walk:
        return DenseKernel(jax.vmap(lambda x: _from(model, x, cells, t))(cells.centres))
    around = Cells(width * (jnp.arange(2 * n, dtype=width.dtype) - n + 0.5))
    spread = _from(model, jnp.zeros_like(width), around, t)
    below, above = jnp.cumsum(spread)[:n][::-1], jnp.cumsum(spread[::-1])[:n]
    return Convolution(spread[1:-1], jnp.stack([below, above], axis=1))


def is_walk(model: Any) -> bool:
    """Whether the transition is plainly x + g(v, t), whatever values are being traced."""
    if not isinstance(model, StateSpace):
        linear = model.linear if isinstance(model, LinearNonGaussian) else model
        slope = linear.transition if isinstance(linear, LinearGaussian) else 0
    elif model.transition_log_prob is None and model.noise_size == 1 and not is_outline(model):
        zero, by_state = np.zeros(1, model.dtype), jax.jacfwd(model.move)
        varies = any(depends_on(by_state, at, zero, zero, TIME) for at in range(3))
        if varies or not only_arithmetic(model.move, 0, zero, zero, TIME):
            return False
        with jax.ensure_compile_time_eval():
            slope = by_state(zero, zero, np.int32(0))
    else:
        return False
    return not (is_traced(slope) or is_outline(slope)) and bool(np.all(np.asarray(slope) == 1))


def is_outline(tree: Any) -> bool:
    return any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(tree))


def cell_masses(law: Distribution, cells: Cells) -> Spread:
    below, above = law.tails(cells.edges.reshape(-1, *law.shape))
    return _between(below.ravel(), above.ravel())


def _from(model: StateSpace, x: Float[Array, ""], cells: Cells, t: Time) -> Spread:
    """From the distribution function, which stays right when a step is far less than a cell."""
    if model.transition_log_prob is not None:
        logs = jax.vmap(lambda new: model.log_transition(new[None], x[None], t))(cells.centres)
        inside = jnp.exp(logs) * cells.width
        inside /= jnp.maximum(inside.sum(), 1)
        lost = jnp.maximum(1 - inside.sum(), 0) * (inside[jnp.array([0, -1])] > 0) / 2
        return jnp.concatenate([lost[:1], inside, lost[1:]])
    noise = model.transition_noise

    def tails(edge: Array) -> tuple[Array, Array]:
        v, gradient, reached = density.solve_noise(model, edge[None], x[None], t)
        below, above = (side.reshape(()) for side in noise.tails(v.reshape(noise.shape)))
        rising = gradient[0, 0] > 0
        below, above = jnp.where(rising, below, above), jnp.where(rising, above, below)
        # An edge that no noise reaches has all of the mass on one side.
        passed = (edge > model.move(x[None], v, t)[0]).astype(x.dtype)
        return jnp.where(reached, below, passed), jnp.where(reached, above, 1 - passed)

    return _between(*jax.vmap(tails)(cells.edges))


def _between(below: Float[Array, " n+1"], above: Float[Array, " n+1"]) -> Spread:
    inside = jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above))
    return jnp.concatenate([below[:1], jnp.maximum(inside, 0), above[-1:]])


@jax.checkpoint
def _convolve(masses: Float[Array, " n"], steps: Float[Array, " 2n-1"]) -> Float[Array, " n"]:
    """out[j] = Σᵢ masses[i] steps[j - i + n - 1], as one matrix product of size O(n^1.5)."""
    n = len(masses)
    width = math.isqrt(n)
    blocks, span = -(-n // width), 2 * n + width - 2

    def windows(line: Array, starts: Array) -> Array:
        return jax.vmap(lambda start: lax.dynamic_slice_in_dim(line, start, span))(starts)

    left = windows(jnp.pad(masses, (n - 1, n + 2 * width)), width * jnp.arange(blocks))
    right = windows(jnp.pad(steps[::-1], width - 1), jnp.arange(width)[::-1])
    return (left @ right.T).ravel()[:n]
