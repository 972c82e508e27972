"""Models from the literature."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxfilter import dist
from jaxfilter.models.state_space import StateSpace

__all__ = ["nonlinear_growth", "stochastic_volatility"]


def nonlinear_growth(
    state_var: ArrayLike = 1.0, noise_var: ArrayLike = 10.0, initial_var: ArrayLike = 5.0
) -> StateSpace:
    """x[n] = x/2 + 25 x / (1 + x²) + 8 cos 1.2n + v,  y = x²/20 + w,  with n from 1.

    Kitagawa (1993), equation 27. y says nothing of the sign of x, so posteriors have two modes.
    """
    noise = noise_var**0.5
    return StateSpace(
        initial=dist.Normal(0.0, initial_var**0.5),
        transition=lambda x, v, t: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1)) + v,
        transition_noise=dist.Normal(0.0, state_var**0.5),
        observation=lambda x, t: dist.Normal(x**2 / 20, noise),
    )


def stochastic_volatility(phi: ArrayLike, sigma: ArrayLike, beta: ArrayLike) -> StateSpace:
    """y = β exp(x / 2) w,  x[t] = φ x[t-1] + σ v,  with N(0, 1) noises and a stationary x."""
    return StateSpace(
        initial=dist.Normal(0.0, sigma / (1 - phi**2) ** 0.5),
        transition=lambda x, v, t: phi * x + v,
        transition_noise=dist.Normal(0.0, sigma),
        observation=lambda x, t: dist.Normal(0.0, beta * jnp.exp(x / 2)),
    )
