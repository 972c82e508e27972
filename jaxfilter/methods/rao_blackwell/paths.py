"""Given a whole path of latent numbers the model is Gaussian, and the Kalman method is exact."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core.linalg import diagonal, root
from jaxfilter.core.pytree import replace
from jaxfilter.methods.rao_blackwell import mixing
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.non_gaussian import LinearNonGaussian


def normals(laws: Any, latents: Float[Array, "... k"]) -> mixing.Given:
    each = [mixing.given(law, latents[..., at]) for at, law in enumerate(laws)]
    return mixing.Given(*(jnp.stack(field, axis=-1) for field in zip(*each, strict=True)))


def along(
    model: LinearNonGaussian, latents: Float[Array, "T k+n"]
) -> tuple[LinearGaussian, Float[Array, ""]]:
    """The Gaussian model on this path, and the path's log probability. `model` is resolved."""
    linear, rows, noises = model.linear, len(latents), len(model.transition_noise)
    linear = linear._with_rows(lambda x: x[:rows])
    moves = normals(model.transition_noise, latents[:, :noises])
    errors = normals(model.observation_noise, latents[:, noises:])
    push = root(diagonal(linear.transition_cov)) * moves.mean
    if linear.noise_loading is not None:
        push = (linear.noise_loading * push[:, None]).sum(-1)
    shift = root(diagonal(linear.observation_cov)) * errors.mean
    c, d = linear.transition_offset, linear.observation_offset
    return replace(
        linear,
        transition_cov=linear.transition_cov * moves.variance[:, None],
        observation_cov=linear.observation_cov * errors.variance[:, None],
        transition_offset=push if c is None else push + c,
        observation_offset=shift if d is None else shift + d,
    ), moves.log_prob.sum() + errors.log_prob.sum()
