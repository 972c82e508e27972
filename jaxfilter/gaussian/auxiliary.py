"""Auxiliary residuals: each smoothed noise over its own deviation (Harvey and Koopman 1992).

The noise's variance cancels from that ratio, so they exist even where it is 0.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import linalg
from jaxfilter.gaussian import backward, initial, passes
from jaxfilter.gaussian.backward import Visit
from jaxfilter.gaussian.passes import Options
from jaxfilter.gaussian.recursions import Columns
from jaxfilter.gaussian.system import System, observe


def auxiliary_residuals(
    system: System, y: Float[Array, "T n"]
) -> tuple[Float[Array, "T k"], Float[Array, "T n"]]:
    """Those of v and of w. Each is the t value of a pulse in that noise, or NaN if it has none.

    Where w is correlated, its entries are taken given those before them.
    """
    steps, start = observe(system, y, ~jnp.isnan(y)), initial.split(system, smoothing=True)
    diffuse = initial.diffuse_columns(system)
    ahead = backward.forward(steps, start, diffuse, Options(), passes.nothing)

    def visit(now: Visit) -> tuple[None, Any]:
        (r, N), G, (u, D, _) = now.predicted, now.step.G, now.disturbances
        assert N is not None and D is not None
        if G is not None:
            r, N = tuple(G.T @ one for one in r), G.T @ N @ G
        return None, (_standardised(r, linalg.diagonal(N)), _standardised(u, D))

    def block(steps: Any, record: Any, carry: Any) -> Any:
        return backward.walk_back(steps, record, carry, ahead.given, visit, at_once=False)

    return ahead.revisit(block, (backward.terminal(ahead.last), None))[1]


def _standardised(groups: Columns, given_delta: Float[Array, " k"]) -> Float[Array, " k"]:
    """What the diffuse states could explain is taken out of the variance."""
    variance = given_delta - sum((loading**2).sum(1) for loading in groups[1:])
    deviation = linalg.root(linalg.flush(variance, given_delta))
    return jnp.where(deviation > 0, groups[0][:, 0] / deviation, jnp.nan)
