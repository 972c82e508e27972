"""`jf.EM`: expectation-maximisation, accelerated as by Jamshidian and Jennrich (1997).

An EM step is the gradient times an estimate of the inverse curvature. The accelerated search is
L-BFGS with that estimate in place of its usual multiple of the identity.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.checks import flag, number
from jaxfilter.core.linalg import epsilon, reciprocal
from jaxfilter.core.pytree import choose, static
from jaxfilter.families.constraints import Fixed
from jaxfilter.families.family import constraints_of, has_em
from jaxfilter.inference.estimators import Estimator, Problem, by_gradient
from jaxfilter.inference.minimise import MOST_MEASURED, Minimum, unmeasured
from jaxfilter.inference.request import Request
from jaxfilter.inference.searches import LONGEST_MOVE, Point, QuasiNewton, unvisited
from jaxfilter.inference.ticks import tick
from jaxfilter.methods.kalman import is_plain
from jaxfilter.methods.regimes.forward_backward import ForwardBackward

Vector = Float[Array, " k"]

_MEMORY = 30
_QUIET_STEPS = 3
_MOST_INNER_STEPS = 30


class EM(Estimator):
    """Expectation-maximisation, as the `optimizer` of `jf.fit`, in place of L-BFGS.

    It suits `jf.LDS` and `jf.DynamicFactor`. For a `jf.HMM` or a `jf.MarkovSwitching` it is Baum
    and Welch's method, with a numerical M step.

    Args:
        accelerate: Whether to extrapolate from the last steps. A step that would lower the
            likelihood is refused, so it never falls either way.
        finish: Whether L-BFGS goes on from there. With up to 500 parameters it always does, which
            gives standard errors. With more, it does only if EM stopped short.
        tolerance: EM stops when it expects to gain less log-likelihood than this.

    Example:
        >>> optimizer = jf.EM(accelerate=False, finish=False)  # the textbook's
    """

    _: KW_ONLY
    accelerate: bool = static(default=True)
    finish: bool = static(default=True)
    tolerance: float = static(default=1e-5)

    def __post_init__(self) -> None:
        self._set(
            accelerate=flag("accelerate", self.accelerate),
            finish=flag("finish", self.finish),
            tolerance=float(number("tolerance", self.tolerance, positive=True)),
        )

    def check(self, request: Request) -> None:
        family = request.likelihood.family
        if isinstance(request.method, ForwardBackward):
            return
        if family is None or not has_em(family):
            raise TypeError(
                "jf.EM needs a family with an M step, such as jf.LDS, or a hidden Markov model; "
                "leave out optimizer"
            )
        if not is_plain(request.method):
            raise ValueError(f"jf.EM runs its own smoother; leave out method={request.method}")
        for name, own in constraints_of(family, request.likelihood.y.shape[-1]).items():
            if type(request.parameters[name]) not in (type(own), Fixed):
                raise ValueError(
                    f"jf.EM can hold {name} with jf.fixed, but takes no other constraint"
                )

    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        space = problem.space
        held = frozenset(space.parameters.keys() - space.free.keys())

        def evaluate(x: Vector) -> tuple[Point, Vector]:
            tick(problem.ticket)
            params = space.constrain(x)
            found = problem.likelihood.expectation(params, problem.method)

            def loss(x: Vector) -> Array:
                return -found.complete(space.constrain(x))

            if found.maximise is None:
                gradient, better = _descended(loss, x, space.has_unit(x))
            else:
                gradient = jax.grad(loss)(x)
                better = space.unconstrain(params | found.maximise(held))
            return Point(x, -found.log_likelihood, gradient), better - x

        def from_start(start: Vector) -> _Iteration:
            return self._iterate(evaluate, start, problem.observations, problem.used > 0)

        ends = lax.map(from_start, problem.starts)
        is_spurious = jax.vmap(problem.is_degenerate)(ends.best.x) | jnp.isinf(ends.best.value)
        best = jax.tree.map(lambda x: x[jnp.lexsort((ends.best.value, is_spurious))[0]], ends)
        found, steps = unmeasured(best.best, best.done, best.history), ends.steps.sum(dtype="int32")
        if not self.finish:
            return found, steps
        is_large = space.size > MOST_MEASURED
        is_wanted = best.best.is_finite & ~(best.done & is_large)
        rest = problem._replace(starts=best.best.x[None], used=is_wanted.astype(jnp.int32))
        options = {"finest": self.tolerance} if is_large else {}
        finished, more = by_gradient(rest, None, self.max_steps, **options)
        finished = finished._replace(history=best.history)
        return choose(is_wanted, finished, found) if is_large else finished, steps + more

    def _iterate(
        self,
        evaluate: Callable[[Vector], tuple[Point, Vector]],
        start: Vector,
        terms: Float[Array, ""],
        is_wanted: Bool[Array, ""],
    ) -> "_Iteration":
        def advance(old: _Iteration) -> _Iteration:
            new, step = evaluate(old.best.x + old.length * old.direction)
            rounding = epsilon(start) * (jnp.abs(new.value) + terms)
            is_usable = new.is_finite & jnp.isfinite(step).all()
            accept = is_usable & (new.value <= old.best.value + rounding)
            moved = self._moved(old, new, step, jnp.maximum(self.tolerance, rounding))
            state = choose(
                accept, moved, _retreated(old, jnp.maximum(self.tolerance, 10 * rounding))
            )
            history = old.history.at[old.steps].set(-state.best.value)
            return state._replace(steps=old.steps + 1, history=history)

        def going(state: _Iteration) -> Array:
            return ~(state.done | state.stuck) & (state.steps < self.max_steps) & is_wanted

        zeros, one, zero = jnp.zeros_like(start), jnp.ones((), start.dtype), jnp.int32(0)
        memory = _Memory(*[jnp.zeros((_MEMORY, len(start)), start.dtype)] * 3)
        history, no = jnp.full(self.max_steps, jnp.nan, start.dtype), jnp.array(False)
        first = unvisited(start), zeros, memory, zeros, one, zero + 2, zero, no, no, zero, history
        return lax.while_loop(going, advance, _Iteration(*first))

    def _moved(self, old: "_Iteration", new: Point, step: Vector, least: Array) -> "_Iteration":
        gain = -new.gradient @ step / 2
        if self.accelerate:
            pair = _Memory(new.x - old.best.x, new.gradient - old.best.gradient, old.step - step)
            is_convex = pair.moves @ pair.changes > 0
            memory = jax.tree.map(
                lambda rows, row: is_convex * jnp.vstack([row, rows[:-1]]), old.memory, pair
            )
            direction = memory.direction(new.gradient, step)
            is_downhill = new.gradient @ direction < 0
            direction, memory = choose(is_downhill, (direction, memory), (step, memory.blank()))
            # On the way off a saddle, steps double.
            length = jnp.where(is_convex | (old.steps == 0), 1, 2 * old.length)
            longest = jnp.maximum(LONGEST_MOVE, jnp.abs(step).max()) / jnp.abs(direction).max()
            length = jnp.minimum(length, longest)
            gain = jnp.maximum(gain, -new.gradient @ direction / 2)
        else:
            # The gains to come shrink geometrically.
            before = -old.best.gradient @ old.step / 2
            rate = jnp.minimum(gain * reciprocal(before, before > 0), 1)
            direction, memory, length, gain = step, old.memory, old.length, gain / (1 - rate)
        quiet = jnp.where(gain > least, 0, old.quiet + 1)
        tries = jnp.int32(0 if self.accelerate else 2)
        moved = new, step, memory, direction, length, tries, quiet, quiet >= _QUIET_STEPS
        return _Iteration(*moved, old.stuck, old.steps, old.history)


class _Memory(NamedTuple):
    """The last moves, newest first, with how the gradient and EM's step changed over each."""

    moves: Float[Array, "m k"]
    changes: Float[Array, "m k"]
    images: Float[Array, "m k"]  # `changes` times EM's inverse curvature

    def blank(self) -> "_Memory":
        return jax.tree.map(jnp.zeros_like, self)

    def direction(self, gradient: Vector, step: Vector) -> Vector:
        """The two loops of L-BFGS, as triangular solves. A blank row has no effect."""
        products = self.moves @ self.changes.T
        curvatures = jnp.diag(products)
        lower = jnp.tril(products, -1) + jnp.diag(jnp.where(curvatures > 0, curvatures, 1))
        first = lax.linalg.triangular_solve(
            lower, self.moves @ gradient, left_side=True, lower=True
        )
        guess = -step - first @ self.images
        right = curvatures * first - self.changes @ guess
        second = lax.linalg.triangular_solve(lower.T, right, left_side=True)
        return -guess - second @ self.moves


class _Iteration(NamedTuple):
    best: Point
    step: Vector  # EM's, from there
    memory: _Memory
    direction: Vector
    length: Float[Array, ""]
    tries: Int[Array, ""]  # 0 for a first try, 1 for a shorter one, and 2 for EM's own step
    quiet: Int[Array, ""]  # steps in a row that expected little gain
    done: Bool[Array, ""]
    stuck: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]


def _retreated(old: _Iteration, least: Float[Array, ""]) -> _Iteration:
    """EM's own step fails only by rounding, which at the maximum is no failure."""
    shorter = old._replace(length=old.length / 4)
    own = old._replace(memory=old.memory.blank(), direction=old.step, length=old.length**0)
    stuck = old.tries == 2
    done = stuck & old.best.is_finite & (-old.best.gradient @ old.step / 2 < least)
    return choose(old.tries == 0, shorter, own)._replace(
        tries=old.tries + 1, stuck=stuck, done=done
    )


def _descended(
    loss: Callable[[Vector], Array], x: Vector, has_unit: Array
) -> tuple[Vector, Vector]:
    """The gradient at `x`, and the end of a short search from there."""
    search = QuasiNewton(None, lambda value: 0 * value, has_unit)

    def step(state: Any) -> Any:
        count, progress, first = state
        new = Point(progress.trial, *jax.value_and_grad(loss)(progress.trial))
        progress, first = search.advance(progress, new), choose(count == 0, new, first)
        expected = -progress.best.gradient @ (progress.trial - progress.best.x)
        is_done = (count > 0) & (expected < 1e-4 * (first.value - progress.best.value))
        return count + 1, progress._replace(done=progress.done | is_done), first

    def going(state: Any) -> Array:
        return (state[0] < _MOST_INNER_STEPS) & ~state[1].done

    _, progress, first = lax.while_loop(going, step, (0, search.begin(x), unvisited(x)))
    return first.gradient, progress.best.x
