"""Models from the literature."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxfilter import dist
from jaxfilter.models.state_space import StateSpace

__all__ = [
    "geometric_brownian",
    "log_geometric_brownian",
    "nonlinear_growth",
    "stochastic_growth",
    "stochastic_volatility",
]

# The mean and variance of log x for x ~ N(1, 0.1), with 0.001 in place of a negative x.
_LOG_MEAN, _LOG_VAR = -0.0654, 0.1825


def nonlinear_growth(
    state_var: ArrayLike = 1.0, noise_var: ArrayLike = 10.0, initial_var: ArrayLike = 5.0
) -> StateSpace:
    """x[n] = x/2 + 25 x / (1 + x²) + 8 cos 1.2n + v,  y = x²/20 + w,  with n from 1.

    Kitagawa (1993), equation 27. y says nothing of the sign of x, so posteriors have two modes.

    Args:
        state_var, noise_var: The variances of v and w.
        initial_var: That of x₀, whose mean is 0.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.nonlinear_growth().state_size
        1
    """
    noise = noise_var**0.5
    return StateSpace(
        initial=dist.Normal(0.0, initial_var**0.5),
        transition=lambda x, v, t: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1)) + v,
        transition_noise=dist.Normal(0.0, state_var**0.5),
        observation=lambda x, t: dist.Normal(x**2 / 20, noise),
    )


def stochastic_volatility(phi: ArrayLike, sigma: ArrayLike, beta: ArrayLike) -> StateSpace:
    """y = β exp(x / 2) w,  x[t] = φ x[t-1] + σ v,  with N(0, 1) noises and a stationary x.

    Args:
        phi: The persistence, between -1 and 1.
        sigma: The deviation of the log variance's steps.
        beta: The typical deviation of y.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.stochastic_volatility(0.95, 0.2, 1.0).state_size
        1
    """
    return StateSpace(
        initial=dist.Normal(0.0, sigma / (1 - phi**2) ** 0.5),
        transition=lambda x, v, t: phi * x + v,
        transition_noise=dist.Normal(0.0, sigma),
        observation=lambda x, t: dist.Normal(0.0, beta * jnp.exp(x / 2)),
    )


def geometric_brownian(
    *,
    drift: ArrayLike = 0.1,
    volatility: ArrayLike = 2.0,
    dt: ArrayLike = 1.0,
    state_var: ArrayLike = 1.0,
    noise_var: ArrayLike = 4.0,
    initial_mean: ArrayLike = 1.0,
    initial_var: ArrayLike = 0.1,
) -> StateSpace:
    """A price: x[t] = x[t-1] exp((drift - volatility² / 2) dt + volatility v),  y = x + w.

    Aslan (2004), equations 2.6 and 2.7. v has variance `state_var` × `dt`. With `state_var` = 1,
    this is the exact discretisation of dx = drift x dt + volatility x dW.

    Args:
        drift, volatility: Those of the price.
        dt: The length of a time step.
        state_var, noise_var: The variances of v and w.
        initial_mean, initial_var: Those of the normal x₀.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.geometric_brownian().state_size
        1
    """
    trend, noise = (drift - volatility**2 / 2) * dt, noise_var**0.5
    return StateSpace(
        initial=dist.Normal(initial_mean, initial_var**0.5),
        transition=lambda x, v, t: x * jnp.exp(trend + volatility * v),
        transition_noise=dist.Normal(0.0, (state_var * dt) ** 0.5),
        observation=lambda x, t: dist.Normal(x, noise),
    )


def log_geometric_brownian(
    *,
    drift: ArrayLike = 0.1,
    volatility: ArrayLike = 2.0,
    dt: ArrayLike = 1.0,
    state_var: ArrayLike = 1.0,
    noise_var: ArrayLike = 1.0,
    initial_mean: ArrayLike = _LOG_MEAN,
    initial_var: ArrayLike = _LOG_VAR,
) -> StateSpace:
    """`geometric_brownian` with the log of the price as its state, so that y = exp(x) + w.

    Aslan (2004), equations 8.27 and 8.28. The initial moments are those of the log.

    Args:
        drift, volatility: Those of the price.
        dt: The length of a time step.
        state_var, noise_var: The variances of v and w.
        initial_mean, initial_var: Those of the normal x₀.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.log_geometric_brownian().state_size
        1
    """
    trend, noise = (drift - volatility**2 / 2) * dt, noise_var**0.5
    return StateSpace(
        initial=dist.Normal(initial_mean, initial_var**0.5),
        transition=lambda x, v, t: x + trend + volatility * v,
        transition_noise=dist.Normal(0.0, (state_var * dt) ** 0.5),
        observation=lambda x, t: dist.Normal(jnp.exp(x), noise),
    )


def stochastic_growth(
    *,
    constant: ArrayLike = 0.73,
    alpha: ArrayLike = 1.75,
    rho: ArrayLike = 1.0,
    state_var: ArrayLike = 1.0,
    noise_var: ArrayLike = 1.0,
    initial_mean: ArrayLike = _LOG_MEAN,
    initial_var: ArrayLike = _LOG_VAR,
) -> StateSpace:
    """Log productivity x[t] = rho x[t-1] + v, seen as capital y = constant + alpha exp(x) + w.

    Aslan (2004), equations 9.1 to 9.8.

    Args:
        constant, alpha, rho: As in the equations.
        state_var, noise_var: The variances of v and w.
        initial_mean, initial_var: Those of the normal x₀.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.stochastic_growth().state_size
        1
    """
    noise = noise_var**0.5
    return StateSpace(
        initial=dist.Normal(initial_mean, initial_var**0.5),
        transition=lambda x, v, t: rho * x + v,
        transition_noise=dist.Normal(0.0, state_var**0.5),
        observation=lambda x, t: dist.Normal(constant + alpha * jnp.exp(x), noise),
    )
