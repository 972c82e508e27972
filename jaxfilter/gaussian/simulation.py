"""Draws from a linear Gaussian system, and from its posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.core import linalg, loops
from jaxfilter.core.diagonal import dense
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.pytree import replace
from jaxfilter.core.results import Save, Simulation
from jaxfilter.core.types import Data, Time
from jaxfilter.gaussian import smoothing
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.smoothing import Smoothed
from jaxfilter.gaussian.system import System, observe


def simulate(system: System, steps: int, key: PRNGKeyArray) -> Simulation:
    def step(x: Array, now: System, t: Time) -> tuple[Array, Simulation]:
        x = now.F @ x + now.c
        return x, Simulation(x, now.H @ x + now.d)

    system = _perturbed(loops.window(system, 0, steps), steps, key)
    return loops.scan(step, system.initial_mean, system, steps)[1]


def posterior_path(
    system: System, y: Data, active: Any, options: Options, key: PRNGKeyArray
) -> Smoothed:
    """Perturb the prior mean and every offset by its own noise; the smoothed mean is a draw.

    Unlike correcting a simulated path, this never forms a path that wanders far from the data.
    """

    def smooth(options: Options, system: System, y: Data) -> Smoothed:
        steps = observe(system, y, ~jnp.isnan(y), active)
        return smoothing.smooth(system, steps, options, Save("mean"))

    arrays = _perturbed(system, len(y), key), y
    plain = smooth(Options(parallel=options.parallel), *arrays)
    return smoothing.by_factors_if(options.square_root, plain, smooth, *arrays)


def _perturbed(system: System, steps: int, key: PRNGKeyArray) -> System:
    """With draws of x₀, c + G v and d + w for its means. Diffuse states keep theirs."""

    def draw(key: PRNGKeyArray, count: int, cov: Any, loading: Any, offset: Any) -> Array:
        scale = linalg.factor(dense(all_rows(cov)))
        scale = scale if loading is None else all_rows(loading) @ scale
        normal = jax.random.normal(key, (count, 1, scale.shape[-1]), scale.dtype)
        noise = normal[:, 0] @ scale[0].T if len(scale) == 1 else (scale * normal).sum(-1)
        return noise if offset is None else noise + all_rows(offset)

    first, state, observed = jax.random.split(key, 3)
    return replace(
        system,
        initial_mean=draw(first, 1, system.initial_cov, None, system.initial_mean)[0],
        c=PerStep(draw(state, steps, system.Q, system.G, system.c)),
        d=PerStep(draw(observed, steps, system.R, None, system.d)),
    )
