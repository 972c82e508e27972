"""Where a factor model keeps each thing in its state, and the matrices that follow."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfilter.core.diagonal import Diagonal
from jaxfilter.families.family import Params
from jaxfilter.models.linear import LinearGaussian, knowing

# A quarter's growth from that of its months and the two before (Mariano and Murasawa 2003).
WEIGHTS = 1, 2, 3, 2, 1


class Group(NamedTuple):
    """Factors with a VAR of their own."""

    suffix: str  # of its parameters' names
    first: int
    size: int
    series: tuple[int, ...]  # those that load on it

    def places(self, lags: int, factors: int) -> np.ndarray:
        """Its factors and their lags, in the state."""
        return (factors * np.arange(lags)[:, None] + self.first + np.arange(self.size)).ravel()


class Layout(NamedTuple):
    """Factors and their lags; the monthly idiosyncratic terms `kept`; five for each quarterly."""

    series: int
    groups: tuple[Group, ...]
    lags: int
    quarterly: tuple[int, ...]
    kept: tuple[int, ...]

    @property
    def factors(self) -> int:
        return sum(group.size for group in self.groups)

    @property
    def depth(self) -> int:
        return max(self.lags, len(WEIGHTS) if self.quarterly else 2)

    @property
    def with_states(self) -> np.ndarray:
        return np.array(self.kept + self.quarterly, int)

    @property
    def places(self) -> np.ndarray:
        """Those of the current idiosyncratic term of each series `with_states`."""
        ends = np.cumsum(
            [self.factors * self.depth]
            + [1] * len(self.kept)
            + [len(WEIGHTS)] * len(self.quarterly)
        )
        return ends[:-1]

    @property
    def size(self) -> int:
        return self.factors * self.depth + len(self.kept) + len(WEIGHTS) * len(self.quarterly)

    @property
    def months(self) -> np.ndarray:
        """For each series, the weight of each lag."""
        weights = np.zeros((self.series, self.depth)) + np.eye(1, self.depth)
        if self.quarterly:
            weights[list(self.quarterly), : len(WEIGHTS)] = WEIGHTS
        return weights

    def loadings(self, params: Params) -> Float[Array, "n r"]:
        def column(group: Group) -> Array:
            own = jnp.asarray(params["loadings" + group.suffix])
            return (
                jnp.zeros((self.series, group.size), own.dtype).at[np.array(group.series)].set(own)
            )

        return jnp.hstack(list(map(column, self.groups)))

    def persistence(self, params: Params) -> Float[Array, " n"]:
        return jnp.asarray(params.get("idiosyncratic_ar", 0 * params["mean"]))

    def model(self, params: Params) -> LinearGaussian:
        """Right only if each series without a state has white noise."""
        F, G, Q, H, R = _matrices(self, params)
        pattern = np.zeros(F.shape, bool)
        pattern[: self.factors, : self.factors * self.lags] = pattern[self.places, self.places] = (
            True
        )
        model = LinearGaussian(
            transition=F,
            transition_cov=Q,
            noise_loading=G,
            observation=H,
            observation_cov=Diagonal(R),
            observation_offset=params["mean"],
            initial_cov="stationary",
        )
        return knowing(model, transition=pattern | (self.shift != 0))

    @property
    def shift(self) -> np.ndarray:
        """The part of the transition that makes lags."""
        parts = [
            np.eye(self.factors * self.depth, k=-self.factors),
            np.zeros((len(self.kept),) * 2),
        ]
        return scipy.linalg.block_diag(*parts, *[np.eye(len(WEIGHTS), k=-1)] * len(self.quarterly))


@functools.partial(jax.jit, static_argnums=0)
def _matrices(layout: Layout, params: Params) -> tuple[Array, ...]:
    variances, r = params["idiosyncratic_var"], layout.factors
    own, places, dtype = layout.with_states, layout.places, variances.dtype
    lags = [
        block_diag(*(params["ar" + g.suffix][lag] for g in layout.groups))
        for lag in range(layout.lags)
    ]
    F = jnp.asarray(layout.shift, dtype).at[:r, : r * layout.lags].set(jnp.hstack(lags))
    F = F.at[places, places].set(layout.persistence(params)[own])
    G = jnp.eye(layout.size, dtype=dtype)[:, np.r_[:r, places]]
    Q = block_diag(
        *(params["factor_cov" + g.suffix] for g in layout.groups), jnp.diag(variances[own])
    )
    H = np.zeros((layout.series, layout.size), dtype)
    for series, place in zip(own, places, strict=True):
        weights = WEIGHTS if series in layout.quarterly else (1,)
        H[series, place : place + len(weights)] = weights
    common = layout.months.astype(dtype)[..., None] * layout.loadings(params)[:, None]
    whole = jnp.asarray(H).at[:, : r * layout.depth].set(common.reshape(layout.series, -1))
    return F, G, Q, whole, variances.at[own].set(0)
