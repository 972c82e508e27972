"""Many outputs collapsed to the size of the state (Jungbacker and Koopman 2015).

Whitened, y = H x + w splits into a part in the range of H, which says all that y does about x, and
a rest that is noise alone. The new H is triangular, and its shortest row comes first. Each output
then adds one state to those just seen, and Joseph's form keeps the digits of its variance.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.batching import if_any, in_turn
from jaxfilter.backend.sharing import Observed
from jaxfilter.core import linalg
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.loops import PerStep, all_rows
from jaxfilter.core.pytree import replace
from jaxfilter.core.types import Data
from jaxfilter.gaussian.system import System


def collapsed_if_possible(
    function: Callable[[System, Data, Observed, Float[Array, ""]], Any],
    system: System,
    y: Data,
    observed: Observed,
) -> Any:
    """`function(system, y, observed, rest)`, where `rest` is the log-likelihood left out of y.

    `observed` marks the gaps that shape the covariances. `y` may end in further gaps.
    """

    def whole() -> Any:
        return function(system, y, observed, jnp.zeros((), y.dtype))

    states, series = len(system.diffuse), y.shape[1]
    if series <= 2 * states or isinstance(system.H, PerStep) or isinstance(system.R, PerStep):
        return whole()

    def collapsed() -> Any:
        whiten, pivots = _whitening(system.R)
        basis, H = in_turn(jnp.linalg.qr, whiten(system.H.T).T)
        basis, H, present = basis[:, ::-1], H[::-1], ~jnp.isnan(y)
        white = whiten(jnp.where(present, y if system.d is None else y - all_rows(system.d), 0))
        seen = white @ basis
        constant = jnp.log(pivots).sum() + (series - states) * np.log(2 * np.pi).item()
        rest = -(present[:, 0].sum() * constant + ((white - seen @ basis.T) ** 2).sum()) / 2
        small = replace(system, H=H, d=None, R=Diagonal(jnp.ones(states, y.dtype)))
        seen = jnp.where(present[:, :states], seen, jnp.nan)
        return function(small, seen, observed[:, :states], rest)

    whiten, pivots = _whitening(lax.stop_gradient(system.R))
    H = whiten(lax.stop_gradient(system.H).T).T
    # The derivative of a QR needs columns that are far from dependent.
    lengths = linalg.diagonal(in_turn(jnp.linalg.qr, H)[1]) ** 2
    regular = (pivots > 0).all() & (lengths > linalg.epsilon(H) ** 0.5 * (H**2).sum(0)).all()
    return if_any(~regular | (observed != observed[:, :1]).any(), whole, collapsed)


def collapsed_rows(
    system: System, y: Float[Array, "N T n"]
) -> tuple[System, Float[Array, "N T m"], Float[Array, ""]]:
    """The system and data with at most as many outputs as states, and the log-likelihood left out.

    Each row of `y` must be whole or missing, and have no offset. H may have any rank, so this has
    no derivative.
    """
    whiten, pivots = _whitening(system.R)
    present, (series, states) = ~jnp.isnan(y[..., 0]), system.H.shape
    H, seen, left = whiten(system.H.T).T, whiten(jnp.nan_to_num(y)), jnp.zeros((), y.dtype)
    if series > states:
        H, flat, left = linalg.triangularised(H.T, seen.reshape(-1, series))
        H, seen = H[::-1], flat[::-1].T.reshape(*y.shape[:2], states)
    constant = jnp.log(pivots).sum() + (series - len(H)) * np.log(2 * np.pi).item()
    rest = -(present.sum() * constant + (left**2).sum()) / 2
    return replace(system, H=H, R=Diagonal(jnp.ones(len(H), y.dtype))), seen, rest


def _whitening(R: Any) -> tuple[Callable[[Array], Array], Float[Array, " n"]]:
    """What gives rows of this covariance unit variance, and the pivots of R."""
    if isinstance(R, Diagonal):
        return lambda rows: rows * lax.rsqrt(R.values), R.values
    _, pivots, inverse = linalg.eliminate(R, jnp.eye(len(R), dtype=R.dtype))
    return lambda rows: rows @ inverse.T * lax.rsqrt(pivots), pivots
