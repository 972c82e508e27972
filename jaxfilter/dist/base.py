"""What the methods ask of a distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.core.checks import is_traced, real_array
from jaxfilter.core.pytree import Module

Shape = tuple[int, ...]


class Distribution(Module):
    """Parameters that are arrays give independent components, and `log_prob` one value for each."""

    @property
    def shape(self) -> Shape:
        """The shape of one draw."""
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        return self._draw(key, tuple(shape))[0]

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._tails(x)[0]

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean, or the centre of a symmetric distribution that has none."""
        raise self._lacks("mean")

    @property
    def variance(self) -> Float[Array, "..."]:
        """Of each component. It may be infinite."""
        raise self._lacks("variance")

    def _draw(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        """Draws, and the log probability of whatever in each is not a smooth function of noise.

        A gradient must add the score of that part.
        """
        raise NotImplementedError

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), each to full relative accuracy."""
        raise self._lacks("cdf")

    def _covariance(self) -> Float[Array, "n n"]:
        return jnp.diag(jnp.broadcast_to(self.variance, self.shape).ravel())

    def _spread(self) -> Float[Array, "..."]:
        """A typical distance from the centre, which is finite even if the variance is not."""
        return jnp.sqrt(self.variance)

    def _log_observed(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        """The log density of the entries of `y` that are not NaN."""
        y = y.reshape(self.shape)
        seen = ~jnp.isnan(y)
        return jnp.where(seen, self.log_prob(jnp.where(seen, y, self._stand_in())), 0).sum()

    def _stand_in(self) -> ArrayLike:
        """A value to use for a missing one, at which the density and its gradient are finite."""
        return 0

    def _has_variance(self) -> Bool[Array, ""]:
        """By default, whether every distribution that this one is built from has."""
        fields = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, Distribution))
        parts = [field._has_variance() for field in fields if isinstance(field, Distribution)]
        return jnp.all(jnp.array(parts, bool))

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"this method needs the {what} of {self!r}, which has none")


def parameter(name: str, value: Any, positive: bool = False, zero: bool = True) -> Any:
    """A checked parameter. Python numbers stay so, and then follow the precision of the rest."""
    array = float(value) if isinstance(value, int | float) else real_array(name, value)
    if not is_traced(array):
        values = np.asarray(array)
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite; got {value}")
        if positive and not (values >= 0 if zero else values > 0).all():
            raise ValueError(f"{name} must be {'0 or more' if zero else 'above 0'}; got {value}")
    return array


def joint_shape(name: str, *parameters: Any) -> Shape:
    shapes = [jnp.shape(value) for value in parameters]
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the parameters of {name} must broadcast; got shapes {shapes}") from None


def sum_per_draw(values: Array, shape: Shape) -> Array:
    """Sum over the components of each of `shape` draws."""
    return values.reshape(*shape, -1).sum(-1)
