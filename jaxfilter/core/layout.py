"""A state that is a pytree, or holds integers, and the flat vector that the methods see."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# An integer has no NaN, so this is the draw of a distribution with invalid parameters.
INVALID_COUNT = -(2**30)


class Layout(NamedTuple):
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    whole: tuple[Any, ...]  # the type of each array of integers or booleans, and None for floats

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        whole = (None if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype for x in leaves)
        return cls(structure, tuple(x.shape for x in leaves), tuple(whole))

    @property
    def is_vector(self) -> bool:
        """Whether it is one scalar or vector, whose results are (T, d) arrays."""
        return self.structure == jax.tree.structure(0) and len(self.shapes[0]) < 2

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def described(self) -> str:
        return f"shapes {self.structure.unflatten(self.shapes)}"

    @property
    def names(self) -> list[str]:
        """Of each entry of the vector."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"x{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, at in paths
            for index in np.ndindex(self.shapes[at])
        ]

    def examples(self, dtype: Any) -> Any:
        types = zip(self.shapes, self.whole, strict=True)
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(s, dtype if w is None else w) for s, w in types
        )

    def flat(self, tree: Any, dtype: Any, leading: tuple[int, ...] = ()) -> Float[Array, "... d"]:
        """An integer that the precision cannot hold becomes NaN."""

        def converted(x: Array) -> Array:
            x = jnp.reshape(jnp.asarray(x), (*leading, -1))
            if not jnp.issubdtype(x.dtype, jnp.integer):
                return x.astype(dtype)
            fits = (x.astype(dtype) > INVALID_COUNT / 2) & (x.astype(dtype).astype(x.dtype) == x)
            return jnp.where(fits, x.astype(dtype), jnp.nan)

        return jnp.concatenate([converted(x) for x in jax.tree.leaves(tree)], -1)

    def tree(self, x: Array, axis: int = -1, whole: bool = True) -> Any:
        """With the state's structure in place of `axis`. Unless `whole`, all stay floats."""
        axis, ends = axis % x.ndim, np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(jnp.split(x, ends[:-1], axis), self.shapes, self.whole, strict=True)
        return self.structure.unflatten(
            part.reshape(x.shape[:axis] + shape + x.shape[axis + 1 :]).astype(
                kind if whole and kind is not None else x.dtype
            )
            for part, shape, kind in parts
        )
