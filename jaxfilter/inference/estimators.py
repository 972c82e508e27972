"""The ways in which `jf.fit` can look for the maximum of a likelihood."""

import functools
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.core.method import Method
from jaxfilter.core.pytree import Module, internal
from jaxfilter.core.types import Key
from jaxfilter.families.family import Family
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.minimise import Minimum, minimise
from jaxfilter.inference.request import Request
from jaxfilter.inference.space import Space
from jaxfilter.inference.stochastic import minimise_noisy
from jaxfilter.inference.ticks import Ticket


class Problem(NamedTuple):
    loss: Any  # of the free numbers, and of a key if the method draws
    space: Space
    starts: Float[Array, "starts k"]
    used: Int[Array, ""]  # how many of the starts
    observations: Float[Array, ""]
    key: Key
    likelihood: Likelihood
    method: Method
    ticket: Ticket  # for a step that does not call `loss`

    def is_degenerate(self, x: Float[Array, " k"]) -> Bool[Array, ""]:
        if (family := self.likelihood.family) is None:
            return jnp.array(False)
        return family.is_degenerate(self.space.constrain(x), self.likelihood.y)


class Estimator(Module):
    max_steps: int = internal(default=1000, init=False)
    # Whether its search draws, so that it ends near the maximum, with no derivative.
    is_random: ClassVar[bool] = False
    uses_gradient: ClassVar[bool] = True

    @abstractmethod
    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        """The minimum, and the evaluations spent."""

    def check(self, request: Request) -> None:
        """Raise if it cannot fit this. This comes before any tracing."""


class Deterministic(Estimator):
    optimizer: Any = internal(default=None, init=True)  # from optax, or None for L-BFGS

    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        return by_gradient(problem, self.optimizer, self.max_steps)


class Stochastic(Estimator):
    max_steps: int = internal(default=150, init=False)
    optimizer: Any = internal(default=None, init=True)  # from optax, or None for Adam
    is_random: ClassVar[bool] = True

    def minimise(self, problem: Problem) -> tuple[Minimum, Int[Array, ""]]:
        assert problem.key is not None
        start = problem.starts[0]
        return minimise_noisy(problem.loss, start, self.optimizer, self.max_steps, problem.key)

    def check(self, request: Request) -> None:
        if len(request.starts) > 1:
            raise ValueError(
                f"start must be one dict for {request.method}, whose likelihood is random"
            )


def by_gradient(
    problem: Problem, optimizer: Any, max_steps: int, **options: Any
) -> tuple[Minimum, Int[Array, ""]]:
    loss, space, starts, used, terms, *_ = problem
    spacing = functools.partial(space.each, lambda parameter, x: parameter.spacing(x))
    has_unit = space.has_unit(starts[0])
    family = problem.likelihood.family
    if family and type(family).is_degenerate is not Family.is_degenerate:
        options["is_spurious"] = problem.is_degenerate
    return minimise(loss, starts, spacing, has_unit, terms, optimizer, max_steps, used, **options)


def is_random(method: Method) -> bool:
    """Whether a search must average over keys, where one would not do."""
    return method.needs_key and not method.is_smooth
