"""Descent on a few of the sequences at a time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.core.linalg import reciprocal
from jaxfilter.core.pytree import cast, choose, internal
from jaxfilter.core.types import Key
from jaxfilter.inference.estimators import Estimator, Problem
from jaxfilter.inference.minimise import Minimum, unmeasured
from jaxfilter.inference.request import Request
from jaxfilter.inference.searches import Point
from jaxfilter.inference.ticks import tick


class Minibatches(Estimator):
    """Each epoch takes the sequences in a new order. The last quarter of the steps is averaged."""

    optimizer: Any = internal(default=None, init=True)
    size: int = internal(default=1, init=True)
    is_random: ClassVar[bool] = True

    def check(self, request: Request) -> None:
        if self.optimizer is None or isinstance(self.optimizer, Estimator):
            raise TypeError("batch_size needs an optimizer from optax, as optax.adam(0.01)")
        if not request.likelihood.is_pooled:
            raise TypeError("batch_size counts sequences, so y must be a jf.Sequences")
        if self.size > (count := request.likelihood.sequences):
            raise ValueError(f"batch_size is {self.size:,}, but there are {count:,} sequences")
        if len(request.starts) > 1:
            raise ValueError("with a batch_size, there can be only one start")

    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        assert problem.key is not None
        start, count = problem.starts[0], problem.likelihood.sequences
        shuffling, drawing, judging = jax.random.split(problem.key, 3)
        per_epoch, unaveraged = count // self.size, self.max_steps * 3 // 4

        def step(carry: Any, at: Array) -> tuple[Any, Array]:
            tick(problem.ticket)
            x, memory, average, order = carry
            order = lax.cond(
                at % per_epoch == 0,
                lambda: jax.random.permutation(jax.random.fold_in(shuffling, at), order),
                lambda: order,
            )
            chosen = lax.dynamic_slice_in_dim(order, at % per_epoch * self.size, self.size)
            value, gradient = _of_part(problem, x, chosen, jax.random.fold_in(drawing, at))
            new = Point(x, value * count / self.size, gradient * count / self.size)
            move, later = self.optimizer.update(new.gradient, memory, x)
            x, memory = choose(new.is_finite, cast((x + move, later), x.dtype), (x, memory))
            average += (x - average) / jnp.maximum(at - unaveraged + 1, 1).astype(x.dtype)
            return (x, memory, average, order), -new.value

        first = start, cast(self.optimizer.init(start), start.dtype), start, jnp.arange(count)
        (_, _, x, _), history = lax.scan(step, first, jnp.arange(self.max_steps))
        return unmeasured(*self._judged(problem, x, judging), history), jnp.int32(self.max_steps)

    def _judged(
        self, problem: Problem, x: Array, key: PRNGKeyArray
    ) -> tuple[Point, Bool[Array, ""]]:
        """By a score test: is the gradient smaller than it would be at the true parameters?"""
        count = problem.likelihood.sequences

        def add(sums: Any, chosen: Array) -> tuple[Any, None]:
            def one(at: Array) -> tuple[Array, ...]:
                own = jax.random.fold_in(key, at)
                value, gradient = _of_part(problem, x, jnp.minimum(at, count - 1), own)
                return tuple(jnp.where(at < count, v, 0) for v in (value, gradient, gradient**2))

            return jax.tree.map(lambda s, v: s + v.sum(0), sums, jax.vmap(one)(chosen)), None

        batches = jnp.arange(count + -count % self.size).reshape(-1, self.size)
        value, gradient, squares = lax.scan(add, (0 * x[0], 0 * x, 0 * x), batches)[0]
        variance = squares - gradient**2 / count
        statistic = gradient**2 * reciprocal(variance, variance > 0)
        return Point(x, value, gradient), (statistic.mean() < 1) & (variance > 0).any()


def _of_part(
    problem: Problem, x: Float[Array, " k"], chosen: Int[Array, "*B"], key: Key
) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    part = problem.likelihood.part(chosen)

    def loss(x: Array) -> Array:
        return -part.by_filter(problem.space.constrain(x), problem.method, key)[0]

    return jax.value_and_grad(loss)(x)
