"""A linear model in the general form, for the methods that take any model."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxfilter.core import linalg, loops
from jaxfilter.core.method import Time, cast
from jaxfilter.core.pytree import Module, replace
from jaxfilter.dist.base import Distribution
from jaxfilter.dist.multivariate import MultivariateNormal
from jaxfilter.dist.stack import Stack
from jaxfilter.dist.univariate import Normal
from jaxfilter.models.state_space import State, StateSpace

if TYPE_CHECKING:
    from jaxfilter.models.linear import LinearGaussian

Laws = tuple[Distribution, ...]


class _Affine(Module):
    """x -> matrix x + offset, and the factor of its noise. Each may vary in time."""

    matrix: Array
    offset: Array | None
    noise: Array

    def at(self, x: State, t: Time) -> tuple[Array, Float[Array, "rows k"]]:
        def now(array: Array, axes: int) -> Array:
            return loops.at_row(loops.PerRow(array), t) if array.ndim > axes else array

        centre = _times(now(self.matrix, 2), x)
        return centre if self.offset is None else centre + now(self.offset, 1), now(self.noise, 2)


def linear_state_space(
    linear: "LinearGaussian", dtype: Any, moves: Laws | None = None, errors: Laws | None = None
) -> StateSpace:
    """The noises are standard normal, or independent with the given distributions."""
    model, (moves, errors) = linear._resolved(dtype), cast((moves, errors), dtype)
    G, root_Q = model.noise_loading, linalg.factor(model.transition_cov)
    state = _Affine(model.transition, model.transition_offset, root_Q if G is None else G @ root_Q)
    seen = _Affine(
        model.observation, model.observation_offset, linalg.factor(model.observation_cov)
    )
    mean, cov = model._initial_moments()
    general = StateSpace(
        initial=MultivariateNormal(mean, linalg.factor(cov)),
        transition=Partial(_transition, state),
        transition_noise=Stack(moves) if moves else Normal(jnp.zeros(root_Q.shape[-1], dtype)),
        observation=Partial(_observation, seen, errors),
    )
    return replace(general, _diffuse=linear.diffuse)._as_state_space(dtype)


def _transition(state: _Affine, x: State, v: Float[Array, " k"], t: Time) -> State:
    centre, factor = state.at(x, t)
    return centre + _times(factor, v)


def _observation(seen: _Affine, errors: Laws | None, x: State, t: Time) -> Distribution:
    centre, factor = seen.at(x, t)
    if errors:
        return Stack(errors, centre, linalg.diagonal(factor))
    return Normal(centre, factor[0]) if len(centre) == 1 else MultivariateNormal(centre, factor)


def _times(matrix: Float[Array, "rows columns"], x: Float[Array, " columns"]) -> Array:
    return matrix[:, 0] * x if len(x) == 1 else matrix @ x
