"""Heavy-tailed noise in a decomposition: the family, and the method that suits it."""

from collections.abc import Sequence
from typing import Any

import jax

import jaxfilter as jf
from jaxfilter.app.errors import InputError
from jaxfilter.app.methods import check_size
from jaxfilter.app.tasks.decompose.schema import DecomposeConfig

CELLS = 1000


def check_noises(config: DecomposeConfig, candidates: Sequence[jf.Structural], rows: int) -> None:
    if not config.noises:
        return
    for family in candidates:
        if "trend_noise" in config.noises and not family.trend:
            raise InputError("--trend-noise needs a trend; leave 0 out of --trend.")
        if "seasonal_noise" in config.noises and not family.seasonal:
            raise InputError("--seasonal-noise needs a season; give its period with --seasonal.")
        check_size(_method(family, config), rows, family.state_size)


def fit_with_noises(
    gaussian: jf.Structural, regressors: Any, y: Any, config: DecomposeConfig
) -> jf.Fit:
    """Fit the components of ``gaussian`` with the noises of the config."""
    family = jf.Structural(
        gaussian.trend,
        gaussian.seasonal,
        gaussian.ar,
        harmonics=gaussian.harmonics,
        regressors=regressors or None,
        **{key: _distribution(name) for key, name in config.noises.items()},
    )
    return jf.fit(family, y, _method(family, config), key=jax.random.key(config.seed))


def _method(family: jf.Structural, config: DecomposeConfig) -> jf.Method:
    # After one row, the level has the tail of the observation noise, which may outreach any grid.
    noise = config.observation_noise
    is_too_wide = noise == "cauchy" or (noise.startswith("t:") and float(noise[2:]) < 4)
    # A coefficient is constant, so it has no transition density for a grid to use.
    if family.state_size == 1 and not family.regressor_names and not is_too_wide:
        return jf.Grid(CELLS)
    return jf.RaoBlackwell(config.particles)


def _distribution(name: str) -> Any:
    if name.startswith("t:"):
        return jf.dist.StudentT(float(name[2:]))
    return {"cauchy": jf.dist.Cauchy, "laplace": jf.dist.Laplace}[name]()
