"""Searches for a minimum, as machines that ask for one evaluation at a time.

Under `vmap`, a line search nested in an outer loop makes every series wait for the slowest one in
each iteration. Here each series spends every evaluation on whatever it needs next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.linalg import epsilon
from jaxfilter.core.pytree import cast, choose

# The weak Wolfe conditions: enough of a decrease, and a slope that has flattened enough.
_DECREASE, _FLATTENING = 1e-4, 0.9
_MOST_TRIES = 16
_LONGEST_MEMORY = 200
# In free numbers. A variance then changes at most 55-fold in a step.
LONGEST_MOVE = 2.0


class Point(NamedTuple):
    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Progress(NamedTuple):
    trial: Float[Array, " k"]  # where to evaluate next
    best: Point
    done: Bool[Array, ""]
    memory: Any


class Search(Protocol):
    def begin(self, x: Float[Array, " k"]) -> Progress: ...

    def advance(self, progress: Progress, new: Point) -> Progress: ...


def unvisited(x: Float[Array, " k"]) -> Point:
    return Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))


class _Line(NamedTuple):
    direction: Float[Array, " k"]
    in_basis: Float[Array, " k"]
    length: Float[Array, ""]
    longest: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    tries: Int[Array, ""]


class QuasiNewton(NamedTuple):
    """L-BFGS, in the coordinates z of x = basis z. It stops when it expects under `resolution`."""

    basis: Float[Array, "k k"] | None
    resolution: Callable[[Array], Array]
    has_unit: Bool[Array, " k"]

    def begin(self, x: Float[Array, " k"]) -> Progress:
        memory = self._blank(x), self._line(jnp.zeros_like(x))
        return Progress(x, unvisited(x), jnp.array(False), memory)

    def advance(self, progress: Progress, new: Point) -> Progress:
        old, (history, line) = progress.best, progress.memory
        slope, new_slope = old.gradient @ line.direction, new.gradient @ line.direction
        # A rise that is only rounding must not refuse a step that the gradient asks for.
        slack = jnp.maximum(
            self.resolution(new.value) / 10, 4 * epsilon(new.x) * jnp.abs(old.value)
        )
        lower = new.is_finite & (new.value <= old.value + _DECREASE * line.length * slope + slack)
        flatter = new_slope >= _FLATTENING * slope
        accept = lower & (flatter | (line.length >= line.longest) | (line.tries >= _MOST_TRIES / 2))

        # Curvature that is not positive would spoil the history, so it starts again.
        learnt = choose(new_slope > slope, history, self._blank(new.x))
        position = learnt.params + line.length * line.in_basis
        descent, learnt = _lbfgs(new.x).update(self._pull(new.gradient), learnt, position)
        ahead = self._line(-descent.astype(new.x.dtype))
        arrived = ~(-new.gradient @ ahead.direction / 2 > self.resolution(new.value))

        retry = _retry(line, lower, new.value - old.value, slope)
        stuck = (line.tries >= _MOST_TRIES) | ~old.is_finite
        best, history, line, done = choose(
            accept, (new, cast(learnt, new.x.dtype), ahead, arrived), (old, history, retry, stuck)
        )
        return Progress(best.x + line.length * line.direction, best, done, (history, line))

    def _blank(self, x: Array) -> Any:
        return cast(_lbfgs(x).init(x), x.dtype)

    def _line(self, in_basis: Array) -> _Line:
        direction = in_basis if self.basis is None else (self.basis * in_basis).sum(1)
        longest = LONGEST_MOVE / jnp.abs(direction * self.has_unit).max()
        zero = jnp.zeros_like(longest)
        length = jnp.minimum(1, longest)
        return _Line(direction, in_basis, length, longest, zero, zero + jnp.inf, jnp.int32(0))

    def _pull(self, gradient: Array) -> Array:
        return gradient if self.basis is None else (self.basis.T * gradient).sum(1)


def _lbfgs(x: Float[Array, " k"]) -> Any:
    """A long memory costs little beside a likelihood, and saves steps if parameters interact."""
    import optax  # Deferred, as a fit that is loaded from the cache never needs it.

    return optax.scale_by_lbfgs(memory_size=min(max(2 * len(x), 8), _LONGEST_MEMORY))


def _retry(line: _Line, too_short: Array, rise: Array, slope: Array) -> _Line:
    """The next length to try: longer until one is too long, then between the two."""
    low = jnp.where(too_short, line.length, line.too_short)
    high = jnp.where(too_short, line.too_long, line.length)
    parabola = -slope * line.length / (2 * (rise - slope * line.length))
    share = jnp.where(low > 0, 0.5, jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5))
    longer = jnp.minimum(4 * line.length, line.longest)
    length = jnp.where(jnp.isinf(high), longer, low + share * (high - low))
    return line._replace(length=length, too_short=low, too_long=high, tries=line.tries + 1)


class Descent(NamedTuple):
    """Any optax optimiser. It stops where the gradient vanishes or is not finite."""

    optimizer: Any
    function: Callable[[Array], Array]
    resolution: Callable[[Array], Array]

    def begin(self, x: Float[Array, " k"]) -> Progress:
        return Progress(x, unvisited(x), jnp.array(False), cast(self.optimizer.init(x), x.dtype))

    def advance(self, progress: Progress, new: Point) -> Progress:
        import optax

        move, memory = optax.with_extra_args_support(self.optimizer).update(
            new.gradient,
            progress.memory,
            new.x,
            value=new.value,
            grad=new.gradient,
            value_fn=self.function,
        )
        best = choose(new.is_finite & (new.value <= progress.best.value), new, progress.best)
        flat = new.gradient @ new.gradient < self.resolution(new.value) ** 1.5
        trial, memory = cast((new.x + move, memory), new.x.dtype)
        return Progress(trial, best, flat | ~new.is_finite, memory)
