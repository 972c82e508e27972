"""Independent scalars of different kinds, as one vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfilter.dist.base import Compound, Distribution, Shape


class Stack(Compound):
    """Entry j is loc[j] + scale[j] × a draw from laws[j]."""

    laws: tuple[Distribution, ...]
    loc: Any = 0.0
    scale: Any = 1.0

    @property
    def shape(self) -> Shape:
        return (len(self.laws),)

    def log_prob(self, x: ArrayLike) -> Float[Array, "... n"]:
        z = (x - self.loc) / self.scale
        return self._each(lambda j, law: law.log_prob(z[..., j])) - jnp.log(self.scale)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.loc + self.scale * self._each(lambda j, law: law.mean)

    @property
    def variance(self) -> Float[Array, " n"]:
        return self.scale**2 * self._each(lambda j, law: law.variance)

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        pairs = zip(self.laws, jax.random.split(key, len(self.laws)), strict=True)
        values, scores = zip(
            *(law.sample_with_score(key, shape) for law, key in pairs), strict=True
        )
        return self.loc + self.scale * jnp.stack(values, axis=-1), sum(scores)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        z = (x - self.loc) / self.scale
        below, above = self._each(lambda j, law: jnp.stack(law.tails(z[..., j])))
        return below, above

    def spread(self) -> Float[Array, " n"]:
        return self.scale * self._each(lambda j, law: law.spread())

    def _stand_in(self) -> ArrayLike:
        return 0

    def _each(self, function: Callable[[int, Distribution], Array]) -> Array:
        return jnp.stack([function(*pair) for pair in enumerate(self.laws)], axis=-1)
