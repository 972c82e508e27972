"""`jf.probabilities`: a parameter whose rows sum to 1."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.matrices import Pattern
from jaxfilter.core.pytree import static
from jaxfilter.families.constraints import Parameter
from jaxfilter.markov import chains


class Simplex(Parameter):
    """The free numbers are half the log odds of each entry against the first in its row."""

    nonzero: Pattern = static()

    @property
    def free_shape(self) -> tuple[int, ...]:
        return (int(self._free.sum()),)

    def scaled_to(self, starts: Array) -> Self:
        return self

    def constrain(self, free: Float[Array, " k"]) -> Float[Array, "... K"]:
        logs = jnp.append(2 * free, 0)[
            np.where(self._free, self._free.cumsum().reshape(self._free.shape) - 1, -1)
        ]
        return jax.nn.softmax(logs, where=self.nonzero.mask)

    def unconstrain(self, value: Float[Array, "... K"]) -> Float[Array, " k"]:
        first = jnp.sum(value * (self.nonzero.mask & ~self._free), -1, keepdims=True)
        return jnp.log(value / first)[self._free] / 2

    def at_bound(self, free: Float[Array, " k"], curvature: Array) -> Bool[Array, " k"]:
        return (jnp.abs(free) > 2) & (curvature < 1e-2)

    def check(self, name: str) -> None:
        chains.probabilities(name, self.value)
        if not is_traced(self.value) and ((np.asarray(self.value) > 0) != self.nonzero.mask).any():
            raise ValueError(
                f"{name} must be 0 just where the first start is. To hold entries at 0, give that "
                "one as jf.probabilities"
            )

    @property
    def _free(self) -> Bool[np.ndarray, "... K"]:
        return self.nonzero.mask & (self.nonzero.mask.cumsum(-1) > 1)


def probabilities(start: ArrayLike) -> Parameter:
    """A parameter whose rows are probabilities that sum to 1, such as a transition matrix.

    Args:
        start: (K,) or (..., K). An entry that is 0 stays 0, unless `start` is traced.

    Returns:
        An entry for the `start` of `jf.fit`.

    Example:
        >>> start = {"transition": jf.probabilities([[0.9, 0.1], [0.0, 1.0]])}
    """
    value: Any = chains.probabilities("the start of jf.probabilities", start)
    return Simplex(value, Pattern.of(value, value.shape))
