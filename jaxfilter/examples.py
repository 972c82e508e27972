"""Models from the literature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxfilter import dist
from jaxfilter.core.checks import whole_number
from jaxfilter.models.state_space import StateSpace
from jaxfilter.models.transitions import Simulator

__all__ = [
    "boarding_school",
    "geometric_brownian",
    "log_geometric_brownian",
    "lorenz96",
    "nonlinear_growth",
    "range_and_bearing",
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


def stochastic_volatility(
    phi: ArrayLike,
    sigma: ArrayLike,
    beta: ArrayLike,
    *,
    df: ArrayLike | None = None,
    rho: ArrayLike | None = None,
) -> StateSpace:
    """y = β exp(x / 2) w,  x[t] = φ x[t-1] + σ v,  with N(0, 1) noises and a stationary x.

    Args:
        phi: The persistence, between -1 and 1.
        sigma: The deviation of the log variance's steps.
        beta: The typical deviation of y.
        df: Above 2, to make w Student's t, still with a variance of 1.
        rho: Leverage: the correlation of w with the next v. The model then needs the y before each
            time step as its `inputs`, with NaN where there is none.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.stochastic_volatility(0.95, 0.2, 1.0).state_size
        1
    """

    def observation(x: Array, t: Array) -> dist.Distribution:
        spread = beta * jnp.exp(x / 2)
        if df is None:
            return dist.Normal(0.0, spread)
        return dist.StudentT(df, 0.0, spread * (1 - 2 / df) ** 0.5)

    def next_state(x: Array, u: Array) -> dist.Normal:
        link = jnp.where(jnp.isnan(u), 0, 0 if rho is None else rho)
        shock = jnp.nan_to_num(u) * jnp.exp(-x / 2) / beta
        return dist.Normal(phi * x + sigma * link * shock, sigma * jnp.sqrt(1 - link**2))

    initial = dist.Normal(0.0, sigma / (1 - phi**2) ** 0.5)
    if rho is None:
        return StateSpace(
            initial=initial,
            transition=lambda x, v, t: phi * x + v,
            transition_noise=dist.Normal(0.0, sigma),
            observation=observation,
        )
    return StateSpace(
        initial=initial,
        transition=lambda x, v, t, u: (law := next_state(x, u)).loc + law.scale * v,
        transition_noise=dist.Normal(),
        observation=observation,
        # A grid makes a new kernel in each time step, which is far quicker from the density.
        transition_log_prob=lambda new, x, t, u: next_state(x, u).log_prob(new),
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


def range_and_bearing(
    acceleration: ArrayLike = 0.05,
    range_noise: ArrayLike = 1.0,
    bearing_noise: ArrayLike = 0.02,
    initial_mean: ArrayLike = (-60.0, 30.0, 0.3, -1.0),  # type: ignore[assignment]
) -> StateSpace:
    """A target in the plane with nearly constant velocity, seen by a sensor at the origin.

    The state is its position and then its velocity. With `times`, steps may be uneven.

    Args:
        acceleration: The deviation of its change of velocity in one unit of time.
        range_noise, bearing_noise: The deviations of the readings. Bearings are in radians.
        initial_mean: That of x₀, whose deviations are 2 in position and 0.2 in velocity.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.range_and_bearing().observation_size
        2
    """

    def transition(x: Array, v: Array, t: Array, dt: ArrayLike = 1.0) -> Array:
        push, jitter = acceleration * dt**0.5 * v.reshape(2, 2)
        return jnp.append(x[:2] + dt * (x[2:] + push / 2 + jitter / 12**0.5), x[2:] + push)

    def observation(x: Array, t: Array) -> dist.Distribution:
        reading = jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])
        noisy = dist.Normal(reading, jnp.array([range_noise, bearing_noise]))
        return dist.Wrapped(noisy, [None, 2 * math.pi])

    return StateSpace(
        initial=dist.Normal(initial_mean, [2, 2, 0.2, 0.2]),
        transition=transition,
        transition_noise=dist.Normal(np.zeros(4)),
        observation=observation,
    )


def boarding_school(
    beta: ArrayLike = 3.57, mu: ArrayLike = 1.94, rho: ArrayLike = 0.98
) -> StateSpace:
    """Influenza among 763 boys, who are susceptible (S), infectious (I) or in bed (R).

    A day is 12 binomial steps, as in King and Ionides' course on partially observed processes.

    Args:
        beta, mu: The daily rates of infection, and of going to bed.
        rho: The share of those in bed who are counted.

    Returns:
        A `jf.StateSpace`, whose state is a dict of integers.

    Example:
        >>> jf.simulate(jf.examples.boarding_school(), 14, key=jax.random.key(0)).states["I"].shape
        (14,)
    """

    def step(x: dict[str, Array], key: Array) -> tuple[dict[str, Array], None]:
        rates = jnp.array([beta * x["I"] / 763, mu, 512 / 1540])
        leaving = dist.Binomial(jnp.array([x["S"], x["I"], x["R"]]), -jnp.expm1(-rates / 12))
        ill, in_bed, well = leaving.sample(key)
        return {"S": x["S"] - ill, "I": x["I"] + ill - in_bed, "R": x["R"] + in_bed - well}, None

    return StateSpace(
        initial={"S": 762, "I": 1, "R": 0},
        transition=Simulator(lambda key, x, t: lax.scan(step, x, jax.random.split(key, 12))[0]),
        observation=lambda x, t: dist.Poisson(rho * x["R"] + 1e-6),
    )


def lorenz96(
    states: int = 40, forcing: ArrayLike = 8.0, step: ArrayLike = 0.05, noise_var: ArrayLike = 1.0
) -> StateSpace:
    """Lorenz's (1996) ring, dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing, all observed.

    Args:
        states: How many.
        forcing: It is chaotic at 8.
        step: The length of the one Runge-Kutta step in each time step. It has no noise.
        noise_var: The variance of each observation.

    Returns:
        A `jf.StateSpace`.

    Example:
        >>> jf.examples.lorenz96(1000).state_size
        1000
    """

    def slope(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    def transition(x: Array, t: Array) -> Array:
        slopes = [slope(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(slope(x + share * step * slopes[-1]))
        return x + step * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    return StateSpace(
        initial=dist.Normal(np.arange(whole_number("states", states, 4)) % 40 == 0, 0.001**0.5),
        transition=transition,
        observation=lambda x, t: dist.Normal(x, noise_var**0.5),
    )
