"""A whole process, from starting Python to printing one small fit."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from experiments.benchmarks.race import OURS, Job, Race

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


def command_line() -> dict[str, Job]:
    return {OURS: lambda: _run("-m", "jaxfilter", "--help")}


def same_maximum(ours: float, theirs: float) -> None:
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


RACES = {
    "cached": Race("A script with one small fit, cached", 1, lambda: scripts(True), same_maximum),
    "cold": Race("The same with an empty cache", None, lambda: scripts(False), same_maximum),
    "help": Race("jaxfilter --help", None, command_line),
}
