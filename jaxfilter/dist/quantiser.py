"""The n points whose distribution function is nearest to a given one: least ∫ (F - Fₙ)².

At the optimum (Aslan 2004, 4.13-4.16), the height pᵢ of each step of Fₙ is the average of F between
its two points, and F at each point is midway between the steps on either side.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import whole_number
from jaxfilter.core.pytree import cast, replace
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.discrete import Poisson
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.univariate import LocationScale

MOST_POINTS = 5000
_MOST_ROUNDS, _TOLERANCE = 2000, 1e-11
_BATCHES = 64, 4096  # few sizes, so that the distribution function seldom compiles

Host = Float[np.ndarray, "..."]


def quantize(dist: Any, n: int) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The best `n` points for a scalar distribution, in rising order, and their probabilities.

    It needs the distribution's `cdf`. A location and a scale may be traced, but nothing else.

    Args:
        dist: A scalar distribution.
        n: How many points.

    Returns:
        The points and their probabilities, each (n,).

    Example:
        >>> points, probabilities = jf.quantize(jf.dist.Normal(), 3)
    """
    law, n = as_distribution("dist", dist), whole_number("n", n, most=MOST_POINTS)
    if law.shape not in ((), (1,)):
        raise ValueError(f"dist must be a scalar distribution; got one of shape {law.shape}")
    loc, scale = 0.0, 1.0
    if isinstance(law, LocationScale):
        loc, scale, law = law.loc, law.scale, replace(law, loc=0.0, scale=1.0)
    if is_traced(law):
        raise TypeError(
            f"only the location and scale of {law} may be traced; call jf.quantize outside jit"
        )
    leaves, structure = jax.tree.flatten(law)
    points, chances = _remembered(structure, tuple(map(_Frozen.of, leaves)), n)
    return loc + scale * jnp.asarray(points), jnp.asarray(chances)


class _Frozen(tuple[Any, ...]):
    @classmethod
    def of(cls, leaf: Any) -> "_Frozen":
        array = np.asarray(leaf)
        return cls((array.tobytes(), array.dtype, array.shape))


@functools.lru_cache(maxsize=256)
def _remembered(structure: Any, leaves: tuple[_Frozen, ...], n: int) -> tuple[Host, Host]:
    arrays = [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in leaves]
    with jax.core.eval_context(), jax.enable_x64(True):
        return _solve(cast(structure.unflatten(arrays), np.float64), n)


def _solve(law: Distribution, n: int) -> tuple[Host, Host]:
    """Each round takes Newton's step if that does better, and otherwise Lloyd's, which is safe."""
    cdf = functools.partial(_in_batches, law)
    low, centre, high = np.quantile(_draws(law), [0.1, 0.5, 0.9])
    spread = high - low or abs(centre) or 1.0
    far = spread * np.array([1e5, 1e8])
    cost_density = far * (cdf(centre - far) ** 2 + (1 - cdf(centre + far)) ** 2)
    if cost_density[1] > 0.99 * cost_density[0] > 0:
        raise ValueError(f"the tails of {law} are too heavy: the quantiser's cost is infinite")

    def steps(points: Host) -> Host:
        return np.concatenate([[0], _averages(law, cdf, points[:-1], points[1:]), [1]])

    def misfit(points: Host) -> Host:
        heights = steps(points)
        return cdf(points) - (heights[:-1] + heights[1:]) / 2

    points = _inverse(cdf, (np.arange(n) + 0.5) / n, centre, spread)
    for _ in range(_MOST_ROUNDS):
        heights, before = steps(points), points
        if not isinstance(law, Poisson):
            points = _newton(cdf, heights, misfit, points, spread)
        if points is before:
            points = _inverse(cdf, (heights[:-1] + heights[1:]) / 2, centre, spread)
        if np.all(np.abs(points - before) <= _TOLERANCE * n * (spread + np.abs(points))):
            return points, np.diff(steps(points))
    raise ArithmeticError(f"the quantiser of {law} with {n} points did not converge")


def _newton(
    cdf: Callable[[Host], Host],
    heights: Host,
    misfit: Callable[[Host], Host],
    at: Host,
    spread: float,
) -> Host:
    gaps, values, step = np.diff(at), cdf(at), 1e-6 * spread
    if not len(gaps) or gaps.min() <= 0:
        return at
    # How each inner height changes with the point on its left, and with that on its right.
    left, right = (heights[1:-1] - values[:-1]) / gaps, (values[1:] - heights[1:-1]) / gaps
    density = (cdf(at + step) - cdf(at - step)) / (2 * step)
    middle = density - (np.append(left, 0) + np.append(0, right)) / 2
    bands = np.stack([np.append(0, -right / 2), middle, np.append(-left / 2, 0)])
    now = misfit(at)
    try:
        move = scipy.linalg.solve_banded((1, 1), bands, now)
    except np.linalg.LinAlgError:
        return at
    for length in 0.5 ** np.arange(8):
        trial = at - length * move
        if np.all(np.diff(trial) > 0) and np.linalg.norm(misfit(trial)) < np.linalg.norm(now):
            return trial
    return at


def _averages(law: Distribution, cdf: Callable[[Host], Host], low: Host, high: Host) -> Host:
    """The mean of the distribution function over each interval."""
    if isinstance(law, Poisson):  # quadrature cannot follow steps, but ∫F = x F(x) - λ F(x - 1)
        areas = [x * cdf(x) - np.asarray(law.rate) * cdf(x - 1) for x in (low, high)]
        wide = high - low > 0.5
        return np.where(wide, (areas[1] - areas[0]) / np.where(wide, high - low, 1), cdf(high))
    nodes, weights = _legendre(256 if len(low) < 64 else 16)
    return cdf(low[:, None] + (high - low)[:, None] * (nodes + 1) / 2) @ weights / 2


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _inverse(cdf: Callable[[Host], Host], levels: Host, centre: float, spread: float) -> Host:
    low, high = np.full_like(levels, -40), np.full_like(levels, 40)
    for _ in range(60):
        middle = (low + high) / 2
        short = cdf(centre + spread * np.sinh(middle)) < levels
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return centre + spread * np.sinh(high)


def _in_batches(law: Distribution, x: Host) -> Host:
    size = _BATCHES[x.size > _BATCHES[0]]
    padded = np.resize(x, -(-x.size // size) * size).reshape(-1, size, *law.shape)
    values = [np.ravel(_cdf(law, batch)) for batch in padded]
    return np.concatenate([np.zeros(0), *values])[: x.size].reshape(x.shape)


_cdf = jax.jit(lambda law, x: law.cdf(x))
_draws = jax.jit(lambda law: law.sample(jax.random.key(0), (63,)))
