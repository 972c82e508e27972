"""The compiled loop behind `jf.fit`: search, measure the curvature, judge, and try again.

A search can stop early on a ridge or a saddle. So convergence is judged apart from it, by how much
a Newton step would still gain. If that is too much, the search resumes in coordinates that the
curvature makes round. The objective appears once in the program, which keeps compilation short.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter.core.linalg import diagonal, eigen, epsilon
from jaxfilter.core.pytree import choose
from jaxfilter.inference.searches import Descent, Point, QuasiNewton, Search, unvisited

# The curvature costs one gradient for each parameter. With more, the search's own test is used.
MOST_MEASURED = 500
_MOST_RESUMPTIONS = 6
# In units of log-likelihood: what a search may leave, and what counts as converged.
_RESOLUTION, _TOLERANCE = 1e-9, 1e-6
_BOWL = 0.05
_LAST_STEP = 1e-3  # in free numbers


class Minimum(NamedTuple):
    point: Point
    converged: Bool[Array, ""]
    # The inverse of the curvature, its diagonal, and which free numbers it leaves undetermined.
    covariance: Float[Array, "k k"] | None
    curvature: Float[Array, " k"]
    flat: Bool[Array, " k"]
    history: Float[Array, " steps"] | None = None  # of the log-likelihood

    def polished(self) -> "Minimum":
        """After one Newton step, which is free, and makes the estimates smooth in the data."""
        if self.covariance is None:
            return self
        step = (self.covariance * self.point.gradient).sum(1)
        is_safe = self.converged & ~self.flat.any() & (jnp.abs(step).max() < _LAST_STEP)
        return self._replace(
            point=self.point._replace(x=self.point.x - jnp.where(is_safe, step, 0))
        )

    def draws_in(self, point: Point) -> Bool[Array, ""]:
        """Whether `point` is so deep in this minimum's bowl that a search from it ends here."""
        if self.covariance is None:
            return jnp.array(False)
        near = (point.x - self.point.x) ** 2 < _BOWL * diagonal(self.covariance)
        rise = point.value - self.point.value
        pull = point.gradient @ (self.covariance * point.gradient).sum(1) / 2
        level = (rise > -_TOLERANCE) & (rise < _BOWL) & (pull < _BOWL)
        return self.converged & (near & ~self.flat).all() & level


def unmeasured(point: Point, converged: Bool[Array, ""], history: Array | None = None) -> Minimum:
    """One whose curvature is not known."""
    flat = jnp.ones(point.x.shape, bool)
    return Minimum(point, converged & point.is_finite, None, 0 * point.x, flat, history)


class _Round(NamedTuple):
    best: Minimum
    x: Float[Array, " k"]
    basis: Float[Array, "k k"] | None
    start: Int[Array, ""]
    resumptions: Int[Array, ""]
    steps: Int[Array, ""]  # for this start
    total: Int[Array, ""]


def minimise(
    function: Callable[[Array], Array],
    starts: Float[Array, "starts k"],
    spacing: Callable[[Array], Array],
    has_unit: Bool[Array, " k"],
    terms: Array,
    optimizer: Any,
    max_steps: int | Array,
    count: Int[Array, ""],
    finest: float = _RESOLUTION,
    is_spurious: Callable[[Array], Array] | None = None,
) -> tuple[Minimum, Int[Array, ""]]:
    """The lowest minimum from the first `count` starts, and the evaluations spent.

    The function is a sum of `terms` terms, which sets its rounding error. A search stops when
    it expects to gain less than `finest`. An end that `is_spurious` is kept only if all are.
    """
    size, eps = starts.shape[1], epsilon(starts)
    measured = size <= MOST_MEASURED
    identity = jnp.eye(size, dtype=starts.dtype) if measured else None

    def resolution(value: Array) -> Array:
        return jnp.maximum(finest, eps * (jnp.abs(value) + terms))

    def one_round(state: _Round) -> _Round:
        def spaced(x: Array) -> Array:
            """For a number without a unit, the last round's curvature supplies one."""
            guess = 1 if state.basis is None else jnp.abs(state.basis).max(1)
            return jnp.where(has_unit, spacing(x), jnp.maximum(jnp.abs(x), jnp.minimum(guess, 1)))

        search: Search = QuasiNewton(state.basis, resolution, has_unit)
        if optimizer is not None:
            search = Descent(optimizer, function, resolution)
        point, stopped, hessian, steps = _search_and_measure(
            function, search, state.x, spaced, max_steps - state.steps, state.best
        )
        tolerance = jnp.maximum(_TOLERANCE, 10 * resolution(point.value))
        if hessian is None:
            found, x, basis = unmeasured(point, stopped), point.x, None
        else:
            blur = 10 * eps ** (1 / 3)
            # Without a unit, no curvature is negligible unless it is lost in rounding.
            rounding = eps ** (2 / 3) * jnp.abs(point.gradient) / spaced(point.x) + eps**4
            flat = jnp.where(has_unit, 10 * tolerance, rounding)
            found, x, basis = judge(point, hessian, tolerance, flat, blur)
        # Among equals, prefer one that converged.
        margin = tolerance * (found.converged.astype(int) - state.best.converged)
        is_better = point.value < state.best.point.value + margin
        if is_spurious is not None:
            new, old = (
                is_spurious(point.x),
                is_spurious(state.best.point.x) | ~state.best.point.is_finite,
            )
            is_better = jnp.where(new == old, is_better, old) & point.is_finite
            stopped &= ~new
        best = choose(is_better, found, state.best)
        total, steps = state.total + steps, state.steps + steps
        resume = ~found.converged & point.is_finite & stopped & (steps < max_steps)
        resume &= (state.resumptions < _MOST_RESUMPTIONS) & (optimizer is None)
        following = starts[jnp.minimum(state.start + 1, len(starts) - 1)]
        return choose(
            resume,
            _Round(best, x, basis, state.start, state.resumptions + 1, steps, total),
            _Round(best, following, identity, state.start + 1, zero, zero, total),
        )

    zero, first = jnp.int32(0), starts[0]
    blank = Minimum(unvisited(first), jnp.array(False), identity, 0 * first, jnp.ones(size, bool))
    state = _Round(blank, first, identity, zero, zero, zero, zero)
    state = lax.while_loop(lambda state: state.start < count, one_round, state)
    return state.best, state.total


def _search_and_measure(
    function: Callable[[Array], Array],
    search: Search,
    x: Float[Array, " k"],
    spacing: Callable[[Array], Array],
    max_steps: Array,
    known: Minimum,
) -> tuple[Point, Bool[Array, ""], Float[Array, "k k"] | None, Int[Array, ""]]:
    """Search, then difference the gradient along each axis at the best point.

    A search that is heading for the `known` minimum is given up, and does not count as stopped.
    """
    measured = known.covariance is not None
    probes, axes = len(x) if measured else 0, jnp.arange(len(x))

    def offsets(x: Array) -> Array:
        return (x + epsilon(x) ** (1 / 3) * spacing(x)) - x

    def searching(progress: Any, steps: Array) -> Array:
        return ~progress.done & (steps < max_steps)

    def evaluate(state: Any) -> Any:
        progress, steps, probe, changes = state
        best, going = progress.best, searching(progress, steps)
        at = jnp.where(going, progress.trial, best.x + offsets(best.x) * (axes == probe))
        new = Point(at, *jax.value_and_grad(function)(at))
        progress = choose(going, search.advance(progress, new), progress)
        if measured:
            changes = jnp.where((axes == probe)[:, None], new.gradient - best.gradient, changes)
        return progress, steps + going, probe + ~going, changes

    def unfinished(state: Any) -> Array:
        return (searching(*state[:2]) | (state[2] < probes)) & ~known.draws_in(state[0].best)

    state = search.begin(x), jnp.int32(0), jnp.int32(0), jnp.zeros((probes, len(x)), x.dtype)
    progress, steps, probed, changes = lax.while_loop(unfinished, evaluate, state)
    if not measured:
        return progress.best, progress.done, None, steps
    # Each mixed derivative was measured twice. The longer offset has less rounding error.
    h = offsets(progress.best.x)[:, None]
    hessian, whole = (changes * h + changes.T * h.T) / (h**2 + h.T**2), probed == probes
    return progress.best, progress.done & whole, jnp.where(whole, hessian, jnp.nan), steps


def judge(
    point: Point, hessian: Float[Array, "k k"], tolerance: ArrayLike, flat: ArrayLike, blur: float
) -> tuple[Minimum, Float[Array, " k"], Float[Array, "k k"]]:
    """The verdict, and the point and basis from which to resume.

    A curvature below `flat` counts as none. `blur` is the relative error of `hessian`.
    """
    usable = point.is_finite & jnp.isfinite(hessian).all()
    hessian = jnp.where(usable, hessian, jnp.eye(len(hessian), dtype=hessian.dtype))
    unit = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(hessian)), flat))
    values, vectors = eigen(hessian * unit * unit[:, None])
    basis = unit[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), blur))
    pull = point.gradient @ basis
    saddle = values[0] < -max(0.1, 10 * blur)
    converged = usable & (pull @ pull / 2 < tolerance) & ~saddle
    undetermined = ~usable | (vectors**2 @ (values < blur).astype(unit.dtype) > 1e-2)
    escape = (
        jnp.where(pull[0] < 0, 0.3, -0.3) * basis[:, 0] / jnp.maximum(1, jnp.abs(basis[:, 0]).max())
    )
    found = Minimum(point, converged, basis @ basis.T, diagonal(hessian), undetermined)
    return found, point.x + saddle * escape, basis
