"""A linear Gaussian system and its observations, laid out for the recursions.

An array that varies in time is a `PerStep` here, and plain inside a step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.backend.batching import if_any
from jaxfilter.backend.operands import Operator, operator
from jaxfilter.backend.sharing import until_last
from jaxfilter.core import linalg
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep, all_rows, map_rows, over_time
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import Module, choose, replace, static


class System(Module):
    """x[t] = F x[t-1] + c + G v,  v ~ N(0, Q);    y[t] = H x[t] + d + w,  w ~ N(0, R).

    Q and R may be `Diagonal`. None stands for c = 0, G = I or d = 0.
    """

    F: Any
    Q: Any
    H: Any
    R: Any
    initial_mean: Float[Array, " d"]
    initial_cov: Float[Array, "d d"]
    nonzero: Pattern = static()  # of F
    diffuse: tuple[bool, ...] = static()
    # Whether the finite prior may be far wider than the noise. A stationary one is not.
    may_be_wide: bool = static()
    c: Any = None
    G: Any = None
    d: Any = None
    shared: bool = static(default=False)  # whether a batch of means shares the covariances


class Transition(NamedTuple):
    F: Operator
    F_transposed: Operator
    noise: Float[Array, "d d"] | None  # G Q Gᵀ, unless it varies in time


class Steps(Module):
    """What the recursions read in each time step. The noises of y's entries are independent."""

    F: Any
    c: Any
    G: Any
    Q: Any
    H: Any
    R: Any  # the variances
    y: Any  # less its offset, and 0 where it is missing
    observed: Any
    active: Any  # the steps that are not padding, or None for all
    nonzero: Pattern = static()
    constant: bool = static()  # whether the covariances see time through the gaps alone
    shared: bool = static()
    readout: Any = None  # W, to describe W x in place of x
    transition: Transition | None = None

    def __len__(self) -> int:
        return len(self.observed.rows)

    def prepared(self) -> "Steps":
        """With what is worth computing once, before a loop."""
        mask, varies = self.nonzero.mask, isinstance(self.G, PerStep) or isinstance(self.Q, PerStep)
        F = over_time(lambda F: operator(F, mask), self.F)
        F_transposed = over_time(lambda F: operator(F.mT, mask.T), self.F)
        noise = None if varies else loaded(self.G, self.Q)
        return replace(self, transition=Transition(F, F_transposed, noise))

    def held(self, new: Any, old: Any) -> Any:
        """Padding leaves the state as it is, so that it cannot overflow there."""
        return new if self.active is None else choose(self.active, new, old)

    @property
    def moves(self) -> Transition:
        assert self.transition is not None, "call prepared() first"
        return self.transition

    @property
    def state_noise(self) -> Float[Array, "d d"]:
        return loaded(self.G, self.Q) if self.moves.noise is None else self.moves.noise


def variances(cov: Diagonal | Float[Array, "*T n n"]) -> Float[Array, "*T n"]:
    return cov.values if isinstance(cov, Diagonal) else linalg.diagonal(cov)


def as_covariance(cov: Any, is_diagonal: bool) -> Diagonal | Float[Array, "*T n n"]:
    """Q or R as the recursions take it."""
    return Diagonal(variances(cov)) if is_diagonal else linalg.symmetric(cov)


def times(matrix: Float[Array, "m k"], cov: Diagonal | Float[Array, "k k"]) -> Float[Array, "m k"]:
    return matrix * cov.values if isinstance(cov, Diagonal) else matrix @ cov


def loaded(G: Float[Array, "d k"] | None, Q: Diagonal | Float[Array, "k k"]) -> Float[Array, "d d"]:
    """G Q Gᵀ."""
    if G is None:
        return Q.values * jnp.eye(len(Q), dtype=Q.dtype) if isinstance(Q, Diagonal) else Q
    return times(G, Q) @ G.T


def observe(
    system: System,
    y: Float[Array, "T n"],
    observed: Bool[Array, "T n"],
    active: Bool[Array, " T"] | None = None,
) -> Steps:
    """The steps on `y`. The system's arrays must have the same number of rows."""
    F, c, G, Q, H, R = system.F, system.c, system.G, system.Q, system.H, system.R
    constant = not any(isinstance(matrix, PerStep) for matrix in (F, G, Q, H, R))
    y = jnp.where(observed, y if system.d is None else y - all_rows(system.d), 0)
    if isinstance(all_rows(R), Diagonal):
        R = over_time(variances, R)
    else:
        H, R, y = _decorrelated(all_rows(H), all_rows(R), y, observed)
        H, R = PerStep(H), PerStep(R)
    rows = PerStep(y), PerStep(observed), None if active is None else PerStep(active)
    return Steps(F, c, G, Q, H, R, *rows, system.nonzero, constant, system.shared)


def unpadded(
    system: System, y: Float[Array, "T n"], observed: Bool[Array, "T n"] | None = None
) -> tuple[System, Steps]:
    """For a likelihood, to which nothing after the last observation matters, even if it is NaN."""
    observed = ~jnp.isnan(y) if observed is None else observed
    active = until_last(observed)
    system = without_padding(system, active)
    return system, observe(system, y, observed, active)


def without_padding(arrays: Any, active: Bool[Array, " T"]) -> Any:
    """With the first row in place of each that is not `active`."""

    def cleaned(rows: Array) -> Array:
        return jnp.where(jnp.expand_dims(active, range(1, rows.ndim)), rows, rows[:1])

    return map_rows(cleaned, arrays)


def _decorrelated(
    H: Float[Array, "#T n d"],
    R: Float[Array, "#T n n"],
    y: Float[Array, "T n"],
    observed: Bool[Array, "T n"],
) -> tuple[Float[Array, "T n d"], Float[Array, "T n"], Float[Array, "T n"]]:
    """L⁻¹ H, D and L⁻¹ y, where R = L D Lᵀ among the entries that are there."""
    length, series = y.shape

    def factored(R: Array) -> linalg.Elimination:
        return linalg.eliminate(R, jnp.eye(series, dtype=R.dtype))

    def step_by_step() -> Any:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, values, present = row
            H_t, R_t = (
                x[0] if len(x) == 1 else lax.dynamic_index_in_dim(x, t, 0, False) for x in (H, R)
            )
            _, pivots, inverse = factored(linalg.among(present, R_t))
            # A series that repeats others, noise included, must cancel to exactly nothing.
            repeats = pivots == 0
            H_t = linalg.flush(inverse @ H_t, repeats[:, None] * jnp.abs(H_t))
            return H_t, pivots, linalg.flush(inverse @ values, repeats * jnp.abs(values))

        return lax.map(one, (jnp.arange(length, dtype=jnp.uint32), y, observed))

    if length == 1 or len(H) > 1 or len(R) > 1:
        return step_by_step()
    _, pivots, inverse = factored(R[0])

    def at_once() -> tuple[Array, ...]:
        rows = (jnp.broadcast_to(x, (length, *x.shape)) for x in (inverse @ H[0], pivots))
        return *rows, y @ inverse.T

    # y leaves the branch flat, or a batch of it would be copied to suit the side that is not taken.
    def flat(side: Any) -> tuple[Array, ...]:
        *rows, values = side()
        return *rows, values.ravel()

    is_uneven = (observed != observed[:, :1]).any() | (pivots == 0).any()
    # Without the checkpoint, a derivative would fill that side's residuals with zeros.
    uneven = jax.checkpoint(step_by_step)
    H, R, values = if_any(is_uneven, lambda: flat(uneven), lambda: flat(at_once))
    return H, R, values.reshape(y.shape)
