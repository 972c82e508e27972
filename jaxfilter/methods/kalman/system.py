"""A linear Gaussian model laid out for the Kalman recursions."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter.core import linalg, operands
from jaxfilter.core.loops import PerRow
from jaxfilter.core.operands import Matrix, Vector
from jaxfilter.core.pytree import Module, static
from jaxfilter.core.scalars import Scalars
from jaxfilter.models.linear import LinearGaussian

_MOST_UNROLLED_SERIES = 4


class Reading(NamedTuple):
    """One component of a row, with noise independent of the others': value = h·x + w."""

    loading: Vector
    value: Float[Array, ""]
    noise: Float[Array, ""]
    observed: Bool[Array, ""]


# A list is unrolled. Anything else holds the components along its first axis, and is scanned.
Components = Any


class System(Module):
    """Arrays that vary in time are `PerRow` here, and plain inside a step."""

    F: Matrix
    F_transposed: Matrix
    c: Vector | None
    G: Matrix
    G_transposed: Matrix
    Q: Matrix
    state_noise: Matrix | None  # G Q Gᵀ, unless it varies in time
    H: Float[Array, "n d"]
    H_rows: list[Vector] | None
    d: Float[Array, " n"] | None
    R: Float[Array, "n n"]
    initial_mean: Float[Array, " d"]
    initial_cov: Float[Array, "d d"]
    # Whether every innovation variance is sure to be positive.
    regular: Bool[Array, ""]
    # How much a unit of variance in each state weighs against the least innovation variance.
    leverage: Float[Array, " d"]
    diffuse: tuple[bool, ...] = static()
    independent: bool = static()  # R is diagonal

    def noise(self) -> Matrix:
        return operands.sandwich(self.G, self.Q) if self.state_noise is None else self.state_noise

    def readings(self, y: Float[Array, " n"]) -> Components:
        """Split a row into components that can be taken one at a time."""
        observed = ~jnp.isnan(y)
        values = jnp.where(observed, y if self.d is None else y - self.d, 0)
        if self.H_rows is not None:
            return [
                Reading(h, values[i], self.R[i, i], observed[i]) for i, h in enumerate(self.H_rows)
            ]
        # A slice, since `diagonal` would build an n × n mask in every row.
        H, noises = self.H, lax.slice(self.R.ravel(), [0], [self.R.size], [len(y) + 1])
        if not self.independent:
            present = linalg.among(observed, self.R)
            _, noises, solved = linalg.eliminate(present, jnp.column_stack([H, values]))
            # A series that repeats others, noise included, must cancel to exactly nothing.
            repeats = (noises == 0)[:, None]
            solved = linalg.flush(solved, repeats * jnp.abs(jnp.column_stack([H, values])))
            H, values = solved[:, :-1], solved[:, -1]
        return Reading(operands.vector(H), values, noises, observed)


def each(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    items: Components,
    reverse: bool = False,
) -> tuple[Any, Components]:
    """Scan over the components of one row."""
    if not isinstance(items, list):
        return lax.scan(step, carry, items, reverse=reverse)
    outputs = []
    for item in items[::-1] if reverse else items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, outputs[::-1] if reverse else outputs


def each_rolled(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    items: Components,
    reverse: bool = False,
) -> tuple[Any, Components]:
    """As `each`, but a step that is long and seldom run is compiled once for all components."""
    if not isinstance(items, list) or len(items) == 1:
        return each(step, carry, items, reverse)
    carry, outputs = each(step, carry, stacked(items), reverse)
    return carry, [jax.tree.map(operator.itemgetter(i), outputs) for i in range(len(items))]


def convert(function: Callable[..., Any], *items: Components) -> Components:
    """Apply `function`, which must not look at the leading axis, to each component."""
    if isinstance(items[0], list):
        return [function(*group) for group in zip(*items, strict=True)]
    return function(*items)


def stacked(items: Components) -> Any:
    return jax.tree.map(lambda *x: jnp.stack(x), *items) if isinstance(items, list) else items


def lay_out(model: LinearGaussian) -> System:
    """The system of a resolved model."""
    zeros, size = model._zeros, model.state_size
    assert zeros is not None
    G = model.noise_loading
    G = jnp.eye(size, dtype=model.transition.dtype) if G is None else G

    def marked(name: str, value: Any) -> Any:
        return PerRow(value) if model._varies(name) else value

    def both_ways(name: str, array: Array, nonzero: np.ndarray) -> list[Matrix]:
        pairs = (array, nonzero), (array.mT, nonzero.T)
        return [marked(name, operands.coefficients(a, _no_empty_row(z), size)) for a, z in pairs]

    F, F_transposed = both_ways("transition", model.transition, zeros.transition.mask)
    G_operand, G_transposed = both_ways("noise_loading", G, zeros.noise_loading.mask)
    Q = operands.symmetric(model.transition_cov)
    R = operands.symmetric(model.observation_cov)
    Q_operand = Scalars.of(Q, zeros.transition_cov.mask) if operands.is_unrolled(size) else Q
    steady_noise = G.ndim == 2 and Q.ndim == 2

    H, series = model.observation, model.observation_size
    independent = bool(zeros.observation_cov.mask.sum() == series)
    H_rows = None
    if independent and series <= _MOST_UNROLLED_SERIES:
        nonzero = _no_empty_row(zeros.observation.mask)
        H_rows = [operands.coefficients(H[..., i, :], nonzero[i], size) for i in range(series)]
    c = model.transition_offset
    regular, leverage = _least_noise(*lax.stop_gradient((G, Q, H, R)), independent)
    return System(
        F=F,
        F_transposed=F_transposed,
        c=None if c is None else marked("transition_offset", operands.vector(c)),
        G=G_operand,
        G_transposed=G_transposed,
        Q=marked("transition_cov", Q_operand),
        state_noise=operands.sandwich(G_operand, Q_operand) if steady_noise else None,
        H=marked("observation", H),
        H_rows=None if H_rows is None else marked("observation", H_rows),
        d=marked("observation_offset", model.observation_offset),
        R=marked("observation_cov", R),
        initial_mean=jnp.asarray(model.initial_mean),
        initial_cov=operands.symmetric(model.initial_cov),
        regular=regular,
        leverage=leverage,
        diffuse=model.diffuse,
        independent=independent,
    )


def _no_empty_row(nonzero: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """Treat one zero of each empty row as unknown, so that a loop's carry keeps its structure."""
    nonzero = nonzero.copy()
    nonzero[~nonzero.any(1), 0] = True
    return nonzero


def _least_noise(
    G: Array, Q: Array, H: Array, R: Array, independent: bool
) -> tuple[Bool[Array, ""], Float[Array, " d"]]:
    """`regular` and `leverage`, from H G Q Gᵀ Hᵀ + R, which no innovation covariance is below."""
    reach = H @ G
    variances = ((reach @ Q) * reach).sum(-1) + linalg.diagonal(R)
    if H.shape[-2] == 1:
        regular = jnp.all(variances > 0)
    elif independent and max(G.ndim, Q.ndim, H.ndim, R.ndim) > 2:
        regular = jnp.all(linalg.diagonal(R) > 0)
    else:
        pivots = linalg.diagonal(jnp.linalg.cholesky(reach @ Q @ reach.mT + R)) ** 2
        regular = jnp.all(pivots > linalg.cancellation(R) * variances)
    weights = H**2 * linalg.reciprocal(variances, variances > 0)[..., None]
    seen = weights.reshape(-1, H.shape[-1]).max(0)
    # Lags and slopes are not observed directly, but soon reach a state that is.
    faintest = jnp.min(seen, where=seen > 0, initial=jnp.inf)
    return regular, jnp.where((seen > 0) | jnp.isinf(faintest), seen, faintest)
