"""`jf.Diagonal`: a matrix that is known to be diagonal, whatever is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.core.checks import real_array
from jaxfilter.core.pytree import Module


class Diagonal(Module):
    """A diagonal matrix for `jf.LinearGaussian`. It stays one through `jit`, `vmap` and `grad`.

    Args:
        values: The diagonal: (n,), or (T, n) to vary in time.

    Example:
        >>> jf.Diagonal([1.0, 2.0]).shape
        (2, 2)
    """

    values: Float[Array, "*T n"]

    def __init__(self, values: ArrayLike) -> None:
        array = real_array("values", values)
        if array.ndim > 2:
            raise ValueError(f"values must have shape (n,) or (T, n); got {array.shape}")
        self._set(values=array if array.ndim else array.reshape(1))

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape, self.values.shape[-1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(dense(jax.tree.map(np.asarray, self)), dtype)


def dense(matrix: Any) -> Any:
    """A `Diagonal` written out. Anything else is returned as it is."""
    if not isinstance(matrix, Diagonal):
        return matrix
    xp: Any = np if isinstance(matrix.values, np.ndarray) else jnp
    return xp.where(np.eye(matrix.shape[-1], dtype=bool), matrix.values[..., None], 0)
