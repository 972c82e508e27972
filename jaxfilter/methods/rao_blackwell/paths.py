"""Smoothing and sampling given drawn paths of whatever makes a model linear and Gaussian."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.core.results import Result, Save
from jaxfilter.core.status import first_of
from jaxfilter.core.types import Data
from jaxfilter.gaussian import mixtures
from jaxfilter.gaussian.system import System
from jaxfilter.methods.kalman import Kalman, lean

# A path's system, and its log probability.
Along = Callable[[Array], tuple[System, Float[Array, ""]]]

_PATHS_AT_ONCE = 50


def smooth(
    along: Along, paths: Array, y: Data, save: Save, square_root: bool, total: Array, status: Array
) -> tuple[Result, Float[Array, " paths"]]:
    """The mixture of the paths' smoothers, and their weights."""
    each_save = Save("cov" if save.moments == "cov" else "var", (), save.readout)

    def one(path: Array) -> tuple[Result, Array]:
        system, log_prob = along(path)
        smoothed = lean(Kalman(square_root=square_root)).smooth(system, y, None, each_save)
        return smoothed, smoothed.log_likelihood + log_prob

    size = math.gcd(len(paths), _PATHS_AT_ONCE)
    each, joint = lax.map(one, lax.stop_gradient(paths), batch_size=size)
    # The weights are equal, but a gradient must know how each path's chance would change.
    weights = jax.nn.softmax(only_derivative(joint))

    def describe(now: tuple[Array, Array]) -> dict[str, Any]:
        covs = now[1] if now[1].ndim == 3 else jax.vmap(jnp.diag)(now[1])
        return save.fields(*mixtures.summary(now[0], covs, weights, save.levels))

    spreads = each.var if each.cov is None else each.cov
    fields = lax.map(describe, (each.mean.swapaxes(0, 1), spreads.swapaxes(0, 1)))
    return save.result(fields, total, first_of(each.status.max(), status), gaussian=False), weights


def sample(
    along: Along, paths: Array, y: Data, key: PRNGKeyArray, square_root: bool, status: Array
) -> tuple[Array, Array]:
    kalman = lean(Kalman(square_root=square_root))
    states, own = lax.map(
        lambda pair: kalman.sample(along(pair[0])[0], y, 1, pair[1]),
        (jax.random.permutation(key, paths), jax.random.split(key, len(paths))),
        batch_size=math.gcd(len(paths), _PATHS_AT_ONCE),
    )
    return states[:, 0], first_of(own.max(), status)
