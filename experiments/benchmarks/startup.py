"""A whole process, from starting Python to printing one small fit."""

import os
import subprocess
import sys
import tempfile

import jax
import numpy as np

from experiments.benchmarks.race import BOTH, OURS, Job, Race

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
y = 0.3 * rng.normal(size=100).cumsum() + rng.normal(size=100)
"""
_OURS = """
import jax, jaxfilter as jf
jax.config.update("jax_enable_x64", True)
jf.enable_cache()
fit = jf.fit(jf.Structural(trend=1), y)
print(fit.log_likelihood, *fit.params.values(), *fit.standard_errors.values())
"""
_STATSMODELS = """
from statsmodels.tsa.statespace.structural import UnobservedComponents
fit = UnobservedComponents(y, "local level", use_exact_diffuse=True).fit(disp=False)
print(fit.llf, *fit.params, *fit.bse)
"""
_MONTHLY = """
import numpy as np
rng, months = np.random.default_rng(0), np.arange(144)
season = np.sin(months * np.pi / 6) * (1 + 0.05 * rng.normal(size=144).cumsum())
y = 0.01 * rng.normal(size=144).cumsum().cumsum() + season + 0.2 * rng.normal(size=144)
"""
_OUR_ANALYSIS = """
import jaxfilter as jf
fit = jf.fit(jf.Structural(trend=2, seasonal=12), y)
print(fit.log_likelihood, fit, fit.components()["trend"].std, fit.forecast(12).interval())
"""
_THEIR_ANALYSIS = """
from statsmodels.tsa.statespace.structural import UnobservedComponents
fit = UnobservedComponents(y, "smooth trend", seasonal=12, use_exact_diffuse=True).fit(disp=False)
print(fit.llf, fit.summary(), fit.level.smoothed_cov**0.5, fit.get_forecast(12).conf_int())
"""


def _run(*arguments: str, **variables: str) -> str:
    environment = os.environ | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, check=True, stdout=-1, text=True).stdout


def scripts(cached: bool) -> dict[str, Job]:
    kept = tempfile.TemporaryDirectory()

    def with_jaxfilter() -> float:
        with tempfile.TemporaryDirectory() as empty:
            folder = kept.name if cached else empty
            return float(_run("-c", _DATA + _OURS, JAX_COMPILATION_CACHE_DIR=folder).split()[0])

    def with_statsmodels() -> float:
        return float(_run("-c", _DATA + _STATSMODELS).split()[0])

    return {OURS: with_jaxfilter, "statsmodels": with_statsmodels}


def analysis() -> dict[str, Job]:
    """With no cache, and in the precision of the run."""
    settings = {"JAX_ENABLE_X64": str(jax.config.jax_enable_x64), "JAX_COMPILATION_CACHE_DIR": ""}
    return {
        name: lambda script=script: float(_run("-c", _MONTHLY + script, **settings).split()[0])
        for name, script in {OURS: _OUR_ANALYSIS, "statsmodels": _THEIR_ANALYSIS}.items()
    }


def command_line() -> dict[str, Job]:
    return {OURS: lambda: _run("-m", "jaxfilter", "--help")}


def same_maximum(ours: float, theirs: float) -> None:
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


RACES = {
    "cached": Race("A script with one small fit, cached", 1, lambda: scripts(True), same_maximum),
    "cold": Race("The same with an empty cache", None, lambda: scripts(False), same_maximum),
    "analysis": Race(
        "A cold script: fit trend and season, print, components, forecast",
        1 / 2.5,
        analysis,
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-2),
        precisions=BOTH,
    ),
    "help": Race("jaxfilter --help", None, command_line),
}
