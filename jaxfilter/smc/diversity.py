"""Whether the particles of a state have collapsed to a few values."""

import numpy as np
from jaxtyping import Array, Bool, Float

_PAIRS, _FEWEST_PARTICLES = 256, 100
_FEW_VALUES = 10


def ties(xs: Float[Array, "n d"]) -> Float[Array, " d"]:
    """The chance that two particles are equal, which is one over the effective number of values."""
    rng = np.random.default_rng(0)
    first = rng.integers(len(xs), size=_PAIRS, dtype=np.int32)
    second = (first + rng.integers(1, max(len(xs), 2), _PAIRS, np.int32)) % len(xs)
    return (xs[first] == xs[second]).mean(0)


def impoverished(xs: Float[Array, "n d"], was_diverse: Bool[Array, " d"]) -> Bool[Array, " d"]:
    """States that began with few values, or that take whole ones, are meant to have ties."""
    is_whole = (xs[:: -(-len(xs) // _PAIRS)] % 1 == 0).mean(0) > 1 / _FEW_VALUES
    return was_diverse & ~is_whole & (ties(xs) > 1 / _FEW_VALUES) & (len(xs) >= _FEWEST_PARTICLES)
