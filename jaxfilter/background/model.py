"""The state-space form (3.8)–(3.12), with every variance in units of the noise's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.core.loops import PerRow
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Save
from jaxfilter.core.scalars import Scalars
from jaxfilter.methods.kalman import likelihood, smoothing
from jaxfilter.methods.kalman.system import System, lay_out
from jaxfilter.models import components
from jaxfilter.models.linear import LinearGaussian

Series = Float[Array, " T"]


def walks(
    orders: tuple[int, ...], weights: list[Any], ratios: list[Any], levels: Array | None
) -> System:
    """y = Σ weight·walk + e. Weights and variance ratios are scalars, or have a value for each row.

    The walks start near `levels`, with the wide prior of (3.15), or else are diffuse.
    """
    blocks, dtype = [components.trend(order) for order in orders], jnp.result_type(*ratios)
    F, G, seen = (
        components.block_diagonal(*matrices).astype(dtype) for matrices in zip(*blocks, strict=True)
    )

    prior: dict[str, Any] = {"diffuse": True}
    if levels is not None:  # as wide as the plain recursion can bear
        width = linalg.epsilon(F) ** -0.4
        prior = {"initial_mean": levels @ seen, "initial_cov": width * np.eye(len(F), dtype=dtype)}
    steady = LinearGaussian(
        transition=F,
        transition_cov=np.eye(len(orders), dtype=dtype),
        noise_loading=G,
        observation=seen.sum(0),
        observation_cov=np.ones((), dtype),
        **prior,
    )

    # Entries go in one by one. Stacking them into (T, d, d) arrays would double a gradient's cost.
    def entries(values: list[Any], places: np.ndarray) -> Scalars:
        marked = (PerRow(x) if jnp.ndim(x) else jnp.asarray(x, dtype) for x in values)
        return Scalars([next(marked) if used else None for used in places.flat], places.shape)

    Q, h = entries(ratios, np.eye(len(orders))), entries(weights, seen.sum(0))
    return replace(lay_out(steady._resolved(dtype)), Q=Q, state_noise=None, H_rows=[h])


def plain(burn_in: int) -> likelihood.Settings:
    return likelihood.Settings(burn_in, concentrate=True, square_root=False, opening=False)


def rated(model: System, y: Series, burn_in: int) -> tuple[Array, Array]:
    """ABIC and σ², by (3.20)–(3.22)."""
    tally = likelihood.tally(plain(burn_in), model, y[:, None])
    return -2 * tally.log_likelihood(concentrate=True), tally.scale(concentrate=True)


def smoothed(model: System, y: Series, moments: str = "mean") -> dict[str, Any]:
    settings = plain(0)._replace(opening=any(model.diffuse))
    return smoothing.smooth(settings, model, y[:, None], Save(moments)).rows
