"""Heavy-tailed noise in a decomposition: the distributions, and the method that suits them."""

from typing import Any

import jaxfilter as jf
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

CELLS = 1000


def distributions(config: DecomposeConfig) -> dict[str, Any]:
    return {key: _distribution(name) for key, name in config.noises.items()}


def method_for(family: Any, states: int, config: DecomposeConfig) -> jf.Method:
    # After one row, the level has the tail of the observation noise, which may outreach any grid.
    noise = config.observation_noise
    is_too_wide = noise == "cauchy" or (noise.startswith("t:") and float(noise[2:]) < 4)
    # A coefficient is constant, so it has no transition density for a grid to use.
    if states == 1 and family.components[0].design is None and not is_too_wide:
        return jf.Grid(CELLS)
    return jf.RaoBlackwell(config.particles)


def _distribution(name: str) -> Any:
    if name.startswith("t:"):
        return jf.dist.StudentT(float(name[2:]))
    return {"cauchy": jf.dist.Cauchy, "laplace": jf.dist.Laplace}[name]()
