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


def came_from_diag(value: Any) -> bool:
    """Whether a traced matrix is plainly the result of `jnp.diag` on a vector.

    This reads JAX's record of the trace. Where that has changed, the answer is no.
    """
    if not isinstance(value, jax.core.Tracer):
        return False
    for inner in ("primal", "val"):  # under `grad` and `vmap`
        if isinstance(getattr(value, inner, None), jax.core.Tracer):
            return came_from_diag(getattr(value, inner))
    try:
        program, (vector,) = value.parent.params["jaxpr"], value.parent.in_tracers
        source = getattr(program, "jaxpr", program).debug_info.func_src_info
    except (AttributeError, KeyError, ValueError):
        return False
    is_diag = source.startswith("_diag at") and "lax_numpy.py" in source
    return is_diag and value.shape == (*vector.shape, *vector.shape[-1:])
