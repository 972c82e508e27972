"""Starting values for a sum of components, chosen for each in turn and scaled to the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfilter.backend.batching import vectorised
from jaxfilter.core import linalg
from jaxfilter.core.loops import window
from jaxfilter.core.pytree import choose
from jaxfilter.core.types import Data
from jaxfilter.families.family import Params
from jaxfilter.gaussian import likelihood
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.system import System
from jaxfilter.models.linear import LinearGaussian, as_system


def screen(
    build: Callable[[Params], LinearGaussian],
    grids: list[Params],
    y: Data,
    fixed: Params,
    ranked: bool,
) -> list[Params]:
    """A start for each search, at its best scale. With `ranked`, the best comes first.

    If the fit is exact that scale is 0, unless a `fixed` variance bounds the likelihood.
    """

    def rate(y: Data, system: System) -> tuple[Array, Array]:
        sums = likelihood.plain_sums(system, y, options=Options())
        return sums.log_likelihood(concentrate=True), sums.scale()

    def attempt(best: Any, trial: Any) -> Any:
        values, changes = trial
        params = {n: jnp.where(changes[n], x, best[0][n]) for n, x in values.items()} | held
        score, scale = vectorised(rate, y, window(as_system(build(params), y.dtype), 0, len(y)))
        score = jnp.where(jnp.isnan(score), -jnp.inf, score)
        best = choose(changes["noise_var"] | (score > best[1]), (params, score, scale), best)
        return best, best

    held = {name: x.astype(y.dtype) for name, x in fixed.items() if not name.endswith("_var")}
    *trials, each = _trials([*grids, {"noise_var": np.ones((1, 1))}], y.dtype)
    blank = {name: x[0] for name, x in trials[0].items()}, *jnp.zeros(2, y.dtype)
    found = lax.scan(attempt, blank, tuple(trials))[1]
    starts, scores, scales = jax.tree.map(lambda x: x[each - 1 :: each], found)
    if ranked:
        starts, scales = jax.tree.map(lambda x: x[jnp.argsort(-scores)], (starts, scales))
    exact = jnp.sqrt(scales.max()) <= 4 * linalg.epsilon(y) * jnp.nanmax(jnp.abs(y))
    floor = sum(value.max() for name, value in fixed.items() if name.endswith("_var"))
    scale = jnp.where(exact, floor, scales)
    starts |= {n: jax.vmap(jnp.multiply)(x, scale) for n, x in starts.items() if n.endswith("_var")}
    return [{name: x[at] for name, x in starts.items()} for at in range(len(scores))]


def _trials(grids: list[Params], dtype: Any) -> tuple[Params, dict[str, Bool[Any, " n"]], int]:
    """The values of each trial, which of them replace the best so far, and how many make a search.

    A search begins with every component at its middle candidate. Then each tries its others.
    """
    groups, members = np.array([np.max([x.shape[:2] for x in g.values()], 0) for g in grids]).T
    turns = [(-1, 0)] + [(at, m) for at, n in enumerate(members) for m in range(n) if m != n // 2]
    # The two with most groups meet in every pair, and any others go along with the first.
    first, second = np.append(np.sort(groups)[::-1], 1)[:2]
    searches, runner_up = np.arange(first * second), np.argsort(-groups, kind="stable")[1:2]
    owner, member = np.tile(turns, (len(searches), 1)).T
    values, changes = {}, {}
    for at, grid in enumerate(grids):
        group = searches // first if at in runner_up else searches
        place = np.where(owner == at, member, members[at] // 2)
        for name, x in grid.items():
            picked = x[group.repeat(len(turns)) % x.shape[0], place % x.shape[1]]
            values[name], changes[name] = jnp.asarray(picked, dtype), np.isin(owner, (-1, at))
    return values, changes, len(turns)
