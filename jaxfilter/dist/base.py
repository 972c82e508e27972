"""What the methods ask of a distribution."""

from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxfilter.backend.tracing import is_traced
from jaxfilter.core.checks import real_array
from jaxfilter.core.pytree import Module

Shape = tuple[int, ...]


class Distribution(Module):
    """Define `sample` and `log_prob`. Fields are declared as in a dataclass.

    The grid and the trellis also need `cdf`, and the linearised filters `mean` and `variance`.
    Parameters that are arrays give independent components, and `log_prob` one value for each.

    Example:
        >>> class Exponential(jf.dist.Distribution):
        ...     def sample(self, key, shape=()):
        ...         return jax.random.exponential(key, shape)
        ...     def log_prob(self, x):
        ...         return jnp.where(x >= 0, -x, -jnp.inf)
        >>> Exponential().shape
        ()
    """

    # True if a draw is a smooth function of the parameters and of noise, which lowers the
    # variance of a gradient.
    reparameterised: ClassVar[bool] = False

    @abstractmethod
    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        """An array of `shape` draws, each of `self.shape`."""

    @abstractmethod
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The log density or probability of each component of `x`, or of all of them jointly."""

    @property
    def shape(self) -> Shape:
        """The shape of one draw."""
        return jax.eval_shape(lambda law: law.sample(jax.random.key(0), ()), self).shape

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X ≤ x) for each component."""
        if type(self).tails is Distribution.tails:
            raise self._lacks("cdf")
        return self.tails(x)[0]

    def tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x). Replace it to give both to full relative accuracy."""
        return (below := self.cdf(x)), 1 - below

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean, or the centre of a symmetric distribution that has none."""
        raise self._lacks("mean")

    @property
    def variance(self) -> Float[Array, "..."]:
        """Of each component. It may be infinite."""
        raise self._lacks("variance")

    def covariance(self) -> Float[Array, "n n"]:
        """Of the components. They are independent if `log_prob` has a value for each."""
        if is_joint(self):
            raise self._lacks("covariance()")
        return self._independent()

    def _independent(self) -> Float[Array, "n n"]:
        return jnp.diag(jnp.broadcast_to(self.variance, self.shape).ravel())

    def spread(self) -> Float[Array, "..."]:
        """A typical distance from the centre, which is finite even if the variance is not."""
        return jnp.sqrt(self.variance)

    def sample_with_score(self, key: PRNGKeyArray, shape: Shape) -> tuple[Array, ArrayLike]:
        """Draws, and the log probability of whatever in each is not a smooth function of noise.

        A gradient must add the score of that part.
        """
        if self.reparameterised:
            return self.sample(key, shape), 0
        values = lax.stop_gradient(lax.stop_gradient(self).sample(key, shape))
        return values, sum_per_draw(self.log_prob(values), shape)

    def log_marginal(self, y: Float[Array, " n"]) -> Float[Array, ""]:
        """The log density of the entries of `y` that are not NaN."""
        seen = ~jnp.isnan(y := y.reshape(self.shape))
        values = self.log_prob(jnp.where(seen, y, self._stand_in()))
        if jnp.shape(values) != y.shape:  # a joint density, which cannot be marginalised
            return jnp.where(seen.all(), values.sum(), jnp.where(seen.any(), jnp.nan, 0))
        return jnp.where(seen, values, 0).sum()

    def has_variance(self) -> Bool[Array, ""]:
        """Whether the variance is finite, or that of each distribution that this is built from."""
        fields = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, Distribution))
        parts = [field.has_variance() for field in fields if isinstance(field, Distribution)]
        return jnp.all(jnp.array(parts) if parts else jnp.isfinite(self.covariance()))

    def is_valid(self) -> Bool[Array, ""]:
        """The checks that could not be made on construction, because values were traced."""
        return jnp.array(True)

    @property
    def periods(self) -> Float[Array, " n"] | None:
        """If any component is circular, the period of each, with 0 for a linear one."""
        return None

    @property
    def normals(self) -> int | None:
        """How many standard normals `from_normals` makes a draw of, if it can."""
        return None

    def from_normals(self, z: Float[Array, " normals"]) -> Float[Array, "..."]:
        """The draw that these standard normals stand for."""
        raise self._lacks("from_normals()")

    def _stand_in(self) -> ArrayLike:
        """A value to use for a missing one, at which the density and its gradient are finite."""
        return lax.stop_gradient(self).sample(jax.random.key(0), ())

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"this method needs the {what} of {self!r}, which does not define it")


class Independent(Distribution):
    """One whose parameters broadcast, and give independent components."""

    @property
    def shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    def covariance(self) -> Float[Array, "n n"]:
        return self._independent()

    def has_variance(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.variance).all()

    def _keep(self, **parameters: Any) -> None:
        self._set(**parameters)
        joint_shape(type(self).__name__, *parameters.values())

    def _full(self, x: ArrayLike) -> Float[Array, "..."]:
        return jnp.broadcast_to(x, self.shape)

    def _real(self, x: ArrayLike) -> Float[Array, "..."]:
        return jnp.asarray(x, jnp.result_type(*jax.tree.leaves(self), x, 0.0))

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(self), 0.0)

    def _stand_in(self) -> ArrayLike:
        return 0


class Compound(Distribution):
    """One that is built from others, whose scores it must pass on with its draws."""

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
        return self.sample_with_score(key, tuple(shape))[0]


def is_joint(law: Distribution) -> bool:
    """Whether it has several components, and `log_prob` gives one value for all of them."""
    if isinstance(law, Independent):
        return False
    draw = jax.ShapeDtypeStruct(law.shape, jnp.result_type(float))
    return draw.size > 1 and jax.eval_shape(law.log_prob, draw).shape != draw.shape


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


def probability(name: str, value: Any) -> Any:
    array = parameter(name, value, positive=True)
    if not is_traced(array) and np.any(np.asarray(array) > 1):
        raise ValueError(f"{name} must be from 0 to 1; got {value}")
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
