"""R-hat and effective sample sizes, from the ranks of split chains (Vehtari et al. 2021)."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import rankdata
from jaxtyping import Array, Float

Draws = Float[Array, "chains draws"]


def r_hat(draws: Draws) -> Float[Array, ""]:
    """The larger of those of the draws, and of their distances from the median."""
    from blackjax.diagnostics import potential_scale_reduction

    halves = _split(draws)
    both = halves, jnp.abs(halves - jnp.median(halves))
    return jnp.maximum(*(potential_scale_reduction(_normal_scores(x)) for x in both))


def effective_size(draws: Draws) -> Float[Array, ""]:
    from blackjax.diagnostics import effective_sample_size

    return effective_sample_size(_normal_scores(_split(draws)))


def _split(draws: Draws) -> Draws:
    half = draws.shape[1] // 2
    return jnp.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Draws) -> Draws:
    ranks = rankdata(draws.ravel()).reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
