"""A linear model in the general form, for the methods that take any model."""

from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxfilter.core import linalg, loops
from jaxfilter.core.diagonal import dense
from jaxfilter.core.loops import PerStep, all_rows, over_time
from jaxfilter.core.model import PROPER_PRIOR
from jaxfilter.core.pytree import cast, replace
from jaxfilter.core.types import State, Time
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.multivariate import MultivariateNormal
from jaxfilter.dist.stack import Stack
from jaxfilter.dist.univariate import Normal
from jaxfilter.gaussian.system import System
from jaxfilter.models.state_space import StateSpace

Laws = tuple[Distribution, ...]


def linear_state_space(
    system: System,
    flat: bool,
    moves: Laws | None = None,
    errors: Laws | None = None,
    observation: Any = None,
) -> StateSpace:
    """The noises are standard normal, or independent with the given distributions.

    With `flat`, the caller knows that `initial` does not describe the diffuse states.
    """
    if any(system.diffuse) and not flat:
        raise ValueError(f"this method {PROPER_PRIOR}")
    dtype = system.initial_mean.dtype
    moves, errors = cast((moves, errors), dtype)
    Q, R = (over_time(lambda x: linalg.factor(dense(x)), cov) for cov in (system.Q, system.R))
    loading = Q if system.G is None else all_rows(system.G) @ all_rows(Q)
    if system.G is not None:
        loading = PerStep(loading) if len(loading) > 1 else loading[0]
    general = StateSpace(
        initial=MultivariateNormal(system.initial_mean, linalg.factor(system.initial_cov)),
        transition=Partial(_transition, (system.F, system.c, loading)),
        transition_noise=Stack(moves) if moves else Normal(jnp.zeros(all_rows(Q).shape[-1], dtype)),
        observation=observation or Partial(_observation, (system.H, system.d, R), errors),
    )
    return replace(general, diffuse=system.diffuse).as_state_space(dtype)


def _affine(arrays: Any, x: State, t: Time) -> tuple[Array, Float[Array, "rows k"]]:
    """A matrix times x plus an offset, and the factor of the noise that is added to it."""
    matrix, offset, factor = loops.at_step(arrays, t)
    return _times(matrix, x) if offset is None else _times(matrix, x) + offset, factor


def _transition(arrays: Any, x: State, v: Float[Array, " k"], t: Time) -> State:
    centre, factor = _affine(arrays, x, t)
    return centre + _times(factor, v)


def _observation(arrays: Any, errors: Laws | None, x: State, t: Time) -> Distribution:
    centre, factor = _affine(arrays, x, t)
    if errors:
        return Stack(errors, centre, linalg.diagonal(factor))
    return Normal(centre, factor[0]) if len(centre) == 1 else MultivariateNormal(centre, factor)


def _times(matrix: Float[Array, "rows columns"], x: Float[Array, " columns"]) -> Array:
    return matrix[:, 0] * x if len(x) == 1 else matrix @ x
