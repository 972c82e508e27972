"""The parts of a state as one vector, and draws that come from a user's own code."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend import random
from jaxfilter.backend.staging import Staged
from jaxfilter.core.checks import real_array
from jaxfilter.core.layout import Layout
from jaxfilter.core.pytree import static
from jaxfilter.dist.base import Compound, Distribution, Shape
from jaxfilter.dist.foreign import Foreign, as_distribution, is_law


class _WithoutDensity(Distribution):
    reparameterised: ClassVar[bool] = True

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        raise self._lacks("density")


class Point(_WithoutDensity):
    """A known value."""

    value: Any

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return jnp.broadcast_to(self.value, (*shape, *self.shape))

    @property
    def shape(self) -> Shape:
        return jnp.shape(self.value)

    @property
    def mean(self) -> Array:
        return jnp.asarray(self.value)

    @property
    def variance(self) -> Array:
        return jnp.zeros(self.shape, jnp.result_type(self.value, 0.0))

    def covariance(self) -> Float[Array, "n n"]:
        return self._independent()

    def has_variance(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return 1.0 * (self.mean <= x), 1.0 * (self.mean > x)

    @property
    def normals(self) -> int:
        return 0

    def from_normals(self, z: Array) -> Array:
        return self.mean


class Drawn(_WithoutDensity):
    """What a function makes of a key, as a vector."""

    function: Staged

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return jax.vmap(self.function)(jax.random.split(key, math.prod(shape))).reshape(*shape, -1)

    def __repr__(self) -> str:
        return "a jf.Simulator"


class Seed(_WithoutDensity):
    """A random key as the noise of a transition, in four parts that any float holds exactly."""

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return (random.words(key, (*shape, 4)) >> 16).astype(jnp.int32).astype(jnp.float32)

    @property
    def shape(self) -> Shape:
        return (4,)

    @staticmethod
    def key(parts: Float[Array, "4"]) -> PRNGKeyArray:
        words = parts.astype(jnp.int32).astype(jnp.uint32)
        return jax.random.wrap_key_data(words[:2] << 16 | words[2:], impl="threefry2x32")

    def __repr__(self) -> str:
        return "a transition that is simulated"


class Joint(Compound):
    """Independent distributions and known values, in any pytree."""

    laws: tuple[Distribution, ...]
    layout: Layout = static()
    precision: Any = static()

    @classmethod
    def of(cls, name: str, tree: Any, precision: Any) -> "Joint":
        def read(leaf: Any) -> Distribution:
            if is_law(leaf):
                return as_distribution(name, leaf)
            if np.dtype(getattr(leaf, "dtype", type(leaf))).kind not in "biuf":
                return as_distribution(name, leaf)  # which says what is wanted
            is_whole = not jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return Point(jnp.asarray(leaf) if is_whole else real_array(name, leaf))

        def example(law: Distribution) -> Any:
            return (
                law.draw.outputs
                if isinstance(law, Foreign)
                else jax.eval_shape(lambda: law.sample(jax.random.key(0)))
            )

        structure: Any
        leaves, structure = jax.tree.flatten(tree, is_law)
        laws = tuple(map(read, leaves))
        if not laws:
            raise TypeError(f"{name} must be a distribution, or a pytree of them; got {tree!r}")
        return cls(laws, Layout.of(structure.unflatten(map(example, laws))), precision)

    @property
    def shape(self) -> Shape:
        return (self.layout.size,)

    @property
    def has_density(self) -> bool:
        return not any(isinstance(law, Point) for law in self.laws)

    def has_variance(self) -> Bool[Array, ""]:
        return jnp.array([law.has_variance() for law in self.laws]).all()

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        parts = jax.tree.leaves(self.layout.tree(jnp.asarray(x), whole=False))
        return sum(law.log_prob(part).sum() for law, part in zip(self.laws, parts, strict=True))  # type: ignore[return-value]

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        keys = jax.random.split(key, len(self.laws)) if self.laws[1:] else [key]
        draws = (
            law.sample_with_score(key, shape) for law, key in zip(self.laws, keys, strict=True)
        )
        values, scores = zip(*draws, strict=True)
        return self.layout.flat(values, self.precision, shape), sum(scores)

    @property
    def mean(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.mean)

    @property
    def variance(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.variance)

    def spread(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.spread())

    def covariance(self) -> Float[Array, "d d"]:
        return block_diag(*(law.covariance().astype(self.precision) for law in self.laws))

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """Of a state with one entry."""
        return self.laws[0].tails(x)

    @property
    def periods(self) -> Float[Array, " d"] | None:
        if all(law.periods is None for law in self.laws):
            return None
        return self._each(lambda law: jnp.zeros(law.shape) if law.periods is None else law.periods)

    @property
    def normals(self) -> int | None:
        counts: list[Any] = [law.normals for law in self.laws]
        return None if None in counts else sum(counts)

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, " d"]:
        parts = iter(jnp.split(z, np.cumsum([law.normals for law in self.laws])))
        return self._each(lambda law: law.from_normals(next(parts)))

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.array([law.is_valid() for law in self.laws]).all()

    def _each(self, function: Callable[[Distribution], Array]) -> Float[Array, " d"]:
        return self.layout.flat([function(law) for law in self.laws], self.precision)
