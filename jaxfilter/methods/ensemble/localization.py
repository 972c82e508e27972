"""Which observations may update which states, and by how much."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core import checks
from jaxfilter.core.pytree import Module, static

MOST_PAIRS = 200_000_000


class GaspariCohn(Module):
    """Gaspari and Cohn's (1999) taper, which falls from 1 to 0 at `radius`.

    Args:
        distances: (d, n), from each state to each observation. For a large state, pass a tuple of
            their coordinates, (d,) and (n,) or (d, k) and (n, k), and no table is made.
        radius: Above 0.
        period: With coordinates, the length after which they wrap round, or one for each axis.

    Example:
        >>> ring = np.arange(1000)
        >>> jf.GaspariCohn((ring, ring), 4.0, period=1000).weights.shape
        (1000, 7)
    """

    neighbours: Int[Array, "d k"]
    weights: Float[Array, "d k"]  # 0 where a state has fewer neighbours
    observations: int = static()

    def __init__(self, distances: Any, radius: float, *, period: ArrayLike | None = None) -> None:
        if is_traced((distances, radius, period)):
            raise TypeError("jf.GaspariCohn sets shapes, so make it outside jit or grad")
        radius = float(checks.number("radius", radius, positive=True))
        if isinstance(distances, tuple) and len(distances) == 2:
            near, neighbours, count = _by_coordinates(*distances, radius, period)
        else:
            table = np.asarray(checks.real_array("distances", distances))
            if table.ndim != 2 or not (table >= 0).all() or period is not None:
                raise ValueError(
                    "distances must be a (d, n) table of numbers from 0 up, or a tuple of two "
                    f"arrays of coordinates, which alone take a period; got shape {table.shape}"
                )
            neighbours = np.argsort(table, 1, "stable")[:, : max((table < radius).sum(1).max(), 1)]
            near, count = np.take_along_axis(table, neighbours, 1), table.shape[1]
        weights = _taper(2 * np.minimum(near / radius, 1))
        self._set(neighbours=neighbours.astype(np.int32), weights=weights, observations=count)


def _by_coordinates(states: Any, observations: Any, radius: float, period: Any) -> Any:
    from scipy.spatial import KDTree  # Deferred, as it is slow to import.

    here, there = (
        np.asarray(checks.real_array("coordinates", x), float) for x in (states, observations)
    )
    here, there = (x.reshape(len(x), -1) for x in np.atleast_1d(here, there))
    if here.shape[1] != there.shape[1] or not (
        np.isfinite(here).all() and np.isfinite(there).all()
    ):
        raise ValueError(
            f"coordinates must be finite, on the same axes; got {here.shape}, {there.shape}"
        )
    tree = KDTree(there if period is None else there % period, boxsize=period)
    most = max(tree.query_ball_point(here, np.nextafter(radius, 0), return_length=True).max(), 1)
    if most * len(here) > MOST_PAIRS:
        raise ValueError(f"states times neighbours is over {MOST_PAIRS:,}; use a smaller radius")
    near, neighbours = tree.query(here, range(1, most + 1))
    return near, neighbours, len(there)


def _taper(z: np.ndarray) -> np.ndarray:
    """Of the distance over half the radius."""
    inner = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = (2 - z) ** 4 * (z**2 + 2 * z - 0.5) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, inner, outer)
