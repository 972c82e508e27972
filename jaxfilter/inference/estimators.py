"""The ways in which `jf.fit` can look for the maximum of a likelihood."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter.core.checks import whole_number
from jaxfilter.core.method import Method
from jaxfilter.core.pytree import Module, static
from jaxfilter.core.types import Key
from jaxfilter.inference.minimise import Minimum, minimise
from jaxfilter.inference.space import Space
from jaxfilter.inference.stochastic import minimise_noisy


class Problem(NamedTuple):
    loss: Callable[..., Float[Array, ""]]  # of the free numbers, and of a key if the method draws
    space: Space
    starts: Float[Array, "starts k"]
    used: Int[Array, ""]  # how many of the starts
    observations: Float[Array, ""]
    key: Key


class Estimator(Module):
    optimizer: Any = static()  # from optax, or None for the estimator's own
    max_steps: int = static()

    @abstractmethod
    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        """The minimum, and the evaluations spent."""


class Deterministic(Estimator):
    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        loss, space, starts, used, terms, _ = problem
        spacing = functools.partial(space.each, lambda parameter, x: parameter.spacing(x))
        has_unit = space.each(lambda p, x: jnp.full(x.shape, p.has_unit), starts[0])
        return minimise(
            loss, starts, spacing, has_unit, terms, self.optimizer, self.max_steps, used
        )


class Stochastic(Estimator):
    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        loss, _, starts, *_, key = problem
        assert key is not None
        return minimise_noisy(loss, starts[0], self.optimizer, self.max_steps, key)


def is_random(method: Method) -> bool:
    """Whether a search must average over keys, where one would not do."""
    return method.needs_key and not method.is_smooth


def estimator_for(method: Method, optimizer: Any, max_steps: int | None) -> Estimator:
    if isinstance(optimizer, Estimator):
        return optimizer
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must come from optax, as optax.adam(0.1); got {optimizer!r}")
    kind, usual = (Stochastic, 150) if is_random(method) else (Deterministic, 1000)
    steps = whole_number("max_steps", usual if max_steps is None else max_steps, most=10**7)
    return kind(optimizer, steps)
